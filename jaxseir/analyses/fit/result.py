"""What `fit` returns."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.fit.evidence import Evidence, Site
from jaxseir.analyses.glossary import Glossary
from jaxseir.display import Card, describe_values, span
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.scenario.paths import flattened
from jaxseir.scenario.settings import Settings
from jaxseir.summaries import Summary
from jaxseir.units import scalar
from jaxseir.words import DERIVED, DOUBTS
from jaxseir.words.draws import NO_DRAWS

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted scenario. Values are in years, rates per year and people, and intervals are of 95%.

    Attributes:
        estimates: The estimate of each free value, by PATH.
        intervals: The low and the high end of each interval, by PATH.
        log_likelihood: The log-likelihood at the estimates.
        sum_of_squares: The sum of squares at the estimates. It is None except under least squares.
        notes: What limits the estimates, in words. Read them before quoting any.
        scenario: The scenario with the estimates filled in. It starts where the fit does.
        sites: The scenario of each series that has values of its own, such as a town, by name.
    """

    estimates: Summary
    intervals: Summary
    log_likelihood: float
    sum_of_squares: float | None
    notes: tuple[str, ...]
    scenario: Scenario = field(repr=False)
    sites: dict[str, Scenario] = field(repr=False)
    _details: Summary = field(repr=False)
    _dataset: "xarray.Dataset" = field(repr=False)
    _groups: dict[str, "xarray.Dataset"] = field(repr=False)
    _evidence: Evidence = field(repr=False)
    _sample: Callable[[float], np.ndarray] | None = field(repr=False)  # The coordinates of draws, widened by a factor.

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        found, glossary = self._details, Glossary.of(self.scenario)
        columns = (self._dataset[key].values.tolist() for key in ("parameter", "path", "estimate", "low", "high"))
        rows = []
        for name, path, value, *ends in zip(*columns, strict=True):
            if is_listed(name, ends[0]):
                doubts = ", ".join(words for key, words in DOUBTS.items() if name in found[key])
                numbers = describe_values(value, digits=6), span(ends)
                rows.append([name, *numbers, glossary.unit(path), glossary.path(path), doubts])
        derived = [
            [name, describe_values(found[name], digits=6), span(found.get(f"{name}_interval")), words]
            for name, words in DERIVED.items()
            if found.get(name) is not None
        ]
        best = "log-likelihood" if self.sum_of_squares is None else "sum of squares"
        score = self.log_likelihood if self.sum_of_squares is None else self.sum_of_squares
        tables = {
            "Estimates": [["PATH", "estimate", "95% interval", "unit", "meaning", "doubt"], *rows],
            "What follows from them": [["name", "estimate", "95% interval", "meaning"], *derived],
        }
        return Card(f"Fit to {found['observations']:,} observations, with a {best} of {score:,.7g}", tables, self.notes)

    def summary(self) -> Summary:
        """Return the command's summary, which adds r0, the critical coverage, diagnostics and a forecast's score."""
        best = {"log_likelihood": self.log_likelihood, "sum_of_squares": self.sum_of_squares}
        best.pop("sum_of_squares" if self.sum_of_squares is None else "log_likelihood")
        found = {"estimates": self.estimates, "intervals": self.intervals, **self._details, "notes": list(self.notes)}
        return copy.deepcopy(best | found)

    def draws(self, count: int = 20, *, widen: float | None = None) -> list[Scenario]:
        """Draw scenarios that the data support, from the likelihood within the bounds. `design` takes the list.

        Args:
            count: How many scenarios to draw.
            widen: The factor by which their spread is widened. By default it is the summary's `widened_by`, so that
                they are as spread out as the intervals, and 1 takes the counts as independent.

        Returns:
            The scenarios, each with one draw of the free values filled in.

        Raises:
            InputError: The fit holds fewer draws than `count`, or `widen` is given for a posterior.
        """
        values = self._dataset["draws"].values
        if self._evidence.space.is_large:
            raise InputError(NO_DRAWS)
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 0 < count <= len(values):
            raise InputError(f"count = {count!r}. Give a whole number from 1 to {len(values)}, or raise fit.draws.")
        if widen is not None and (factor := scalar(widen, "number", "widen")) != self._details["widened_by"]:
            if factor < 1 or self._sample is None:
                remedy = "Give a factor of 1 or more." if factor < 1 else "For a posterior, give it to fit instead."
                raise InputError(f"widen = {widen!r}. {remedy}")
            with np.errstate(all="ignore"):  # Points that overflow count as unsolved.
                values = self._evidence.space.values(self._sample(factor))
        caveats = self.scenario.settings["fit"].get("caveats", [])
        return [filled_in(self._evidence, row, caveats) for row in values[:count]]

    def to_xarray(self) -> "xarray.Dataset":
        """Return the data and the fit over `time`, and the estimates, draws and profiles over `parameter`."""
        result, glossary = self._dataset.copy(deep=True), Glossary.of(self.scenario)
        paths = result["path"].values.tolist()
        result.coords["parameter_meaning"] = ("parameter", list(map(glossary.path, paths)))
        result.coords["parameter_unit"] = ("parameter", list(map(glossary.unit, paths)))
        if "schedule" in result.dims:
            names = result["schedule"].values.tolist()
            result.coords["schedule_meaning"] = ("schedule", list(map(glossary.parameter, names)))
        return result

    @property
    def posterior(self) -> dict[str, "xarray.Dataset"]:
        """ArviZ's groups `posterior` and `sample_stats`, by name. It is empty unless a posterior was sampled."""
        return {name: group.copy(deep=True) for name, group in self._groups.items()}


def is_listed(name: str, low: float) -> bool:
    """Return whether a table shows an estimate. It leaves out the entries of a list that has no intervals."""
    return not (name.endswith("]") and np.isnan(low))


def filled_in(evidence: Evidence, values: np.ndarray, caveats: Sequence[str]) -> Scenario:
    """Return the scenario with the shared values at one point. All others go in their own sections under [fit]."""
    space, section = evidence.space, evidence.scenario.settings["fit"]
    for free, value in zip(space.free, space.by_path(values).values(), strict=True):
        own = section["series"][free.owner] if free.owner else section
        if free.observes:
            own[free.path] = value.tolist()
        elif free.owner:
            own["set"] = dict(flattened(own.get("set", {}), kinds=True)) | {free.path: value.tolist()}
    shared, columns = space.part(lambda free: not free.observes and not free.owner)
    own_site = next((site for site in evidence.sites if not site.name), None)
    base = evidence.scenario if own_site is None else own_site.scenario
    return _with_fit(shared.begun(base, values[list(columns)]), section, caveats, own_site)


def at_site(site: Site, values: np.ndarray, caveats: Sequence[str]) -> Scenario:
    """Return one site's own scenario at a point."""
    return _with_fit(site.begun(values), {"site": site.name}, caveats, site)


def _with_fit(scenario: Scenario, section: dict[str, object], caveats: Sequence[str], site: Site | None) -> Scenario:
    section = {key: value for key, value in section.items() if key not in ("caveats", "end")}
    section |= {"caveats": list(caveats)} if caveats else {}
    section |= {"end": float(site.end)} if site is not None and site.leads_to_end else {}
    return replaced(scenario, settings=Settings(dict(scenario.settings) | {"fit": section}), solver=None)
