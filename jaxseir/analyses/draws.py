"""The draws of a fit or of stated ranges, as the other commands take them: values, and any state to go on from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxseir.analyses.ranges import Range, with_stated
from jaxseir.analyses.today import advanced, after_history, at_state
from jaxseir.checksums import check_source
from jaxseir.errors import InputError, suggest, warn, within
from jaxseir.numerics.sampling_error import wilson
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.cohorts import record_value
from jaxseir.scenario.data import without_history
from jaxseir.scenario.initial import with_same_shares
from jaxseir.scenario.paths import path_of_R0
from jaxseir.scenario.settings import warn_of_caveats
from jaxseir.summaries import Summary
from jaxseir.system.system import System
from jaxseir.words import listed
from jaxseir.words.draws import NO_DRAWS

if TYPE_CHECKING:
    import xarray

    from jaxseir.analyses.fit.result import Fit

    FitResult: TypeAlias = "Fit | xarray.Dataset | Draws"

#: The limits of a band.
BAND = (0.025, 0.975)
_MOST_NAMED = 6


@dataclass(frozen=True)
class Draws:
    """The part of a fit that bears on one scenario.

    Attributes:
        paths: The PATHs that were fitted, other than the initial state and the observation process.
        estimates: The fit's best value for each.
        values: Their values in each draw.
        states: Each draw's compartments at the `end` of the data, if they are for a projection.
        origin: Where the draws come from, in words.
        records: What each draw's cohorts have been through by that `end`, by name, if the fit kept that.
        ranges: The stated ranges.
        stated: Their values in each draw.
    """

    paths: tuple[str, ...]
    estimates: Float[np.ndarray, " path"]
    values: Float[np.ndarray, "draw path"]
    states: Float[np.ndarray, "draw row"] | None
    end: float
    origin: str
    records: Mapping[str, Float[np.ndarray, "draw group"]] | None = None
    ranges: tuple[Range, ...] = ()
    stated: Float[np.ndarray, "draw range"] | None = None

    @classmethod
    def over_ranges(
        cls, scenario: Scenario, ranges: tuple[Range, ...], count: int, seed: int, fit: "Draws | None"
    ) -> "Draws":
        """Spread `count` draws evenly over some ranges, by a Halton sequence, or add such values to those of a fit."""
        from scipy.stats import qmc

        if fit is None:
            found = cls((), np.zeros(0), np.zeros((count, 0)), None, np.nan, "the stated ranges")
        else:
            replacing = [path for each in ranges if not each.is_factor for path in each.targets(scenario)]
            found = replace(fit.without(scenario, replacing), origin=f"{fit.origin}, and from the stated ranges")
        low, high = np.array([(each.low, each.high) for each in ranges]).T
        return replace(
            found, ranges=ranges, stated=low + (high - low) * qmc.Halton(len(ranges), seed=seed).random(len(found))
        )

    @classmethod
    def of(cls, fit: "FitResult", scenario: Scenario, *, projects: bool = False) -> "Draws":
        """Check a fit against a scenario, and repeat its caveats. Draws that are checked already come back as they are.

        Work that `projects` forward from the end of the data also needs each draw's state at that time.
        """
        if isinstance(fit, Draws):
            return fit
        check_source(fit)
        result: Any = fit.to_xarray() if hasattr(fit, "to_xarray") else fit
        if getattr(result, "attrs", {}).get("kind") != "fit":
            raise InputError(
                "draws is not the result of a fit. Give what jaxseir.fit returned, or the result.nc of one."
            )
        if result.attrs.get("draws_from") == "none":
            raise InputError(NO_DRAWS)
        warn_of_caveats(filter(None, result.attrs.get("caveats", "").split("\n")))
        if "site" in result.dims:
            result = _at_site(result, scenario)
        names = result["path" if "path" in result.coords else "parameter"].values.tolist()
        try:
            places = {
                i: resolve(scenario, name) for i, name in enumerate(names) if name not in ("reporting", "dispersion")
            }
            chosen = [i for i, place in places.items() if not place.is_initial]
            changed = [
                names[i] for i in chosen if not np.isclose(scenario.get(names[i]), result["estimate"][i], 1e-6, 0)
            ]
        except InputError as error:
            raise InputError(
                f"The draws do not fit this scenario. Use the scenario.toml that the fit wrote. {error}"
            ) from None
        if changed:
            warn(
                f"The draws replace the scenario's {_some(changed)}, where it differs from the fit's estimate. To be "
                "rid of this warning, use the scenario.toml that the fit wrote."
            )
        estimates, values = result["estimate"].values[chosen], result["draws"].values[:, chosen]
        paths = tuple(names[i] for i in chosen)
        if np.isfinite(held := float(result.get("held_R0", np.nan))):  # The fit's beta followed its free values.
            paths, estimates = (*paths, path_of_R0(scenario)), np.append(estimates, held)
            values = np.c_[values, np.full(len(values), held)]
        found = cls(paths, estimates, values, None, np.nan, _origin(result.attrs))
        return found._with_states(result, scenario) if projects else found

    def _with_states(self, result: "xarray.Dataset", scenario: Scenario) -> "Draws":
        model = scenario.model
        if "final_state" not in result:
            raise InputError("This fit is from a release that kept no state at the end of the data. Run the fit again.")
        model.memory.refuse(
            "one state is not enough to go on from. Leave out the draws, and run the fitted scenario from its own "
            "start."
        )
        theirs: list[list[str]] = [
            result[name].values.tolist() if name in result.coords else [] for name in ("compartment", "group", "place")
        ]
        places = f" and {len(theirs[2])} places" if theirs[2] else ""
        if theirs != [list(model.compartments), list(scenario.groups), list(scenario.places)]:
            raise InputError(
                f"The fit has the compartments {', '.join(theirs[0])} in {len(theirs[1])} groups{places}, which are "
                "not this scenario's. Use the scenario.toml that the fit wrote."
            )
        states = result["final_state"].values.reshape(len(self), -1)
        known = np.isfinite(states).all(axis=1)
        names = result["record"].values.tolist() if "final_cohorts" in result else []
        records = {
            name: result["final_cohorts"].sel(record=name).values.reshape(len(self), -1)[known] for name in names
        } or None
        end = float(result["final_time"])
        return replace(self, values=self.values[known], states=states[known], end=end, records=records)

    def __len__(self) -> int:
        return len(self.values)

    def without(self, scenario: Scenario, paths: Iterable[str]) -> "Draws":
        """Leave out the values that these PATHs set."""
        others = [resolve(scenario, path) for path in paths]
        kept = [i for i, path in enumerate(self.paths) if not any(map(resolve(scenario, path).overlaps, others))]
        paths = tuple(self.paths[i] for i in kept)
        return replace(self, paths=paths, estimates=self.estimates[kept], values=self.values[:, kept])

    def some(self, chosen: slice) -> "Draws":
        """Return some of the draws."""
        values, states, records, stated = jax.tree.map(
            lambda a: a[chosen], (self.values, self.states, self.records, self.stated)
        )
        return replace(self, values=values, states=states, records=records, stated=stated)

    def of_ranges(self, scenario: Scenario, number: int | None) -> dict[Range, float]:
        """Return one draw's value within each range, or else the one that is nearest to the scenario's own."""
        if number is None or self.stated is None:
            return {each: each.typical(scenario) for each in self.ranges}
        return dict(zip(self.ranges, self.stated[number].tolist(), strict=True))

    def applied(self, scenario: Scenario, number: int | None = None) -> Scenario:
        """Return the scenario with one draw's values, or else with the estimates.

        Its history is run again, unless the draws have states. A typed state keeps its shares of a drawn population.
        """
        scenario = scenario if self.states is None else without_history(scenario)
        changes: dict[str, Any] = dict(
            zip(self.paths, self.estimates if number is None else self.values[number], strict=True)
        )
        stated = {each: v for each, v in self.of_ranges(scenario, number).items() if not each.is_of_future}
        if scenario.origin.history is None:
            sizes = {path: v for each, value in stated.items() for path, v in each.changes(scenario, value).items()}
            changes |= {path: v for path, v in with_same_shares(scenario, changes | sizes).items() if path not in sizes}
        return with_stated(scenario, changes, stated)

    def continued(self, scenario: Scenario, number: int | None = None) -> Scenario:
        """Return the scenario starting where the data end, from one draw's state or else from their mean."""
        assert self.states is not None
        state = self.states.mean(axis=0) if number is None else self.states[number]
        shares = self.records and {k: v.mean(axis=0) if number is None else v[number] for k, v in self.records.items()}
        return at_state(scenario, self.end, System.of(scenario).unpack(state), record_value(shares, scenario, self.end))

    def begun(
        self, scenario: Scenario, numbers: Sequence[int | None], start: float | None, place: str
    ) -> list[Scenario]:
        """Return some draws as they are at a `start`, which the option at `place` gives, or else as early as can be."""

        def one(number: int | None) -> Scenario:
            drawn = self.applied(scenario, number)
            return drawn if self.states is None else after_history(self.continued(drawn, number), self.end)

        def with_future(begun: Scenario, number: int | None) -> Scenario:
            stated = [(each, value) for each, value in self.of_ranges(begun, number).items() if each.is_of_future]
            return begun.set({path: v for each, value in stated for path, v in each.changes(begun, value).items()})

        with within("In one of the draws" if self.ranges else ""):
            found = list(map(one, numbers))
        return list(map(with_future, advanced(found, start, place), numbers))

    def describe(self, *, is_stochastic: bool = False) -> Summary:
        """Say which sources of uncertainty a result over these draws includes, and which it leaves out."""
        paths = [
            path for path, values in zip(self.paths, self.values.T, strict=True) if np.ptp(values) or len(self) == 1
        ]
        fitted = [
            *([_some(paths)] if paths else []),
            *(["the state at the end of the data"] if self.states is not None else []),
        ]
        included = [f"the fit's uncertainty in {' and in '.join(fitted) or 'nothing that matters here'}"]
        if self.ranges:
            included = [*(included if fitted else []), f"the stated ranges of {_some([r.path for r in self.ranges])}"]
        excluded: list[str] = []
        (included if is_stochastic else excluded).append("chance in the epidemic itself")
        if self.states is not None:
            excluded.append("the noise of reporting")
        excluded += ["error in the values that were held fixed", "error in the model's form"]
        sentence = f"The {len(self):,} draws are from {self.origin}. They cover {', and '.join(included)}."
        sentence += f" They leave out {listed(excluded)}."
        return {"count": len(self), "includes": included, "leaves_out": excluded, "statement": sentence}


def spread_of(values: np.ndarray) -> Summary:
    """Return the median and the 95% interval of some numbers, of which the first axis is the draws."""
    low, median, high = np.quantile(values, [BAND[0], 0.5, BAND[1]], axis=0)
    return {"median": median.tolist(), "interval": [low.tolist(), high.tolist()]}


def share_of(marks: np.ndarray) -> Summary:
    """Return the share of the draws that are marked, and the 95% interval that their number leaves for it."""
    return {"share": float(marks.mean()), "interval": [float(end) for end in wilson(marks.mean(), len(marks))]}


def _at_site(result: "xarray.Dataset", scenario: Scenario) -> "xarray.Dataset":
    sites = result["site"].values.tolist()
    if (site := scenario.settings["fit"].get("site", "" if sites[1:] else sites[0])) not in sites:
        files = [f"scenario_{name}.toml" if name else "scenario.toml" for name in sites]
        raise InputError(f"The fit has several sites, and this scenario is none of them. {suggest(str(site), files)}")
    return (own := result.sel(site=site)).isel(parameter=own["applies"].values.astype(bool))


def _origin(attrs: Mapping[str, object]) -> str:
    if "draws_from" not in attrs:
        return "the likelihood, with every count taken as independent, so they may be far too close together"
    widened = f", widened {attrs['widened_by']:.2g} times" if attrs["widened_by"] != 1 else ""
    return f"the {attrs['draws_from']}{widened}"


def _some(names: list[str] | tuple[str, ...]) -> str:
    wholes = list(dict.fromkeys(name.partition("[")[0] for name in names)) if len(names) > _MOST_NAMED else names
    return listed(wholes)
