"""What was counted, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxseir.ages import Bands, ages_in
from jaxseir.analyses.fit.families import Family
from jaxseir.errors import InputError, suggest
from jaxseir.models.places import numbers_of
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import in_place
from jaxseir.solve.observed import Observed
from jaxseir.system.labels import grouped_outputs
from jaxseir.system.system import System


@dataclass(frozen=True, eq=False)
class Observations:
    """One series, in order of calendar time. A reading of prevalence ends where it starts. A missing count is NaN.

    `reporting` and `dispersion` name the values that apply to it. A survey has the numbers `tested` and no dispersion.
    """

    observed: Observed
    family: Family
    start: Float[np.ndarray, " row"]
    end: Float[np.ndarray, " row"]
    count: Float[np.ndarray, " row"]
    held_out: Bool[np.ndarray, " row"]
    labels: tuple[str, ...]
    column: str
    calendar: bool
    name: str = ""
    reporting: str = "reporting"
    dispersion: str | None = "dispersion"
    tested: Float[np.ndarray, " row"] | None = None

    @property
    def fitted(self) -> Int[np.ndarray, " fitted"]:
        """The rows that the likelihood sees."""
        return np.flatnonzero(~np.isnan(self.count) & ~self.held_out)

    def first_rows(self, count: int) -> "Observations":
        """Return the series without the rows after so many."""
        names = ("start", "end", "count", "held_out", "labels", *(["tested"] if self.tested is not None else []))
        return replace(self, **{name: getattr(self, name)[:count] for name in names})


def observed_in(
    scenario: Scenario, observe: str | Sequence[str] | None, group: str | None, place: str | None = None
) -> Observed:
    """Check the options `observe`, `group` and `place` against a scenario."""
    scenario.model.check_has_infected()
    flows = list(System.of(scenario).structure.flows)
    compartments = [*scenario.model.compartments, *scenario.model.outputs]
    if not observe:
        raise InputError(
            f"fit.observe is missing. Name the flow that the data count over each interval ({', '.join(flows)}), "
            f"or the compartment or output that they read at each time ({', '.join(compartments)})."
        )
    names = (observe,) if isinstance(observe, str) else tuple(dict.fromkeys(map(str, observe)))
    if names == ("infections",) and "infections" not in flows + compartments:  # As the measure of that name does.
        names = System.of(scenario).host_infection_flows or names
    for name in names:
        if name not in flows + compartments:
            raise InputError(
                f"fit.observe = {name!r} is not a flow, compartment or output of model {scenario.model.name!r}. "
                f"{suggest(name, flows + compartments)}"
            )
    if len({name in flows for name in names}) > 1:
        raise InputError(f"fit.observe = {list(names)} mixes flows and compartments. List one kind only.")
    groups = None if group is None else _groups_named(scenario, group)
    for name in set(names) & set(scenario.model.outputs) if groups else ():
        if name not in grouped_outputs(in_place(scenario, 0) if scenario.places else scenario):
            raise InputError(f"fit.group = {group!r}, but the output {name!r} is one number for all groups. Remove it.")
        if groups and groups[1] - groups[0] > 1:
            raise InputError(
                f"fit.group = {group!r} takes in several groups, and the output {name!r} may be a share, which cannot "
                "be added up. Observe compartments or flows, or one group."
            )
    if place is not None and not scenario.places:
        raise InputError(f"fit.place = {place!r}, but the scenario has no [places]. Add them, or remove it.")
    for name in set(names) & set(scenario.model.outputs) if place is None and len(scenario.places) > 1 else ():
        raise InputError(f"The output {name!r} may be a share, which cannot be added up over places. Set fit.place.")
    number = None if place is None else numbers_of([place], scenario.places, "fit.place")[0]
    return Observed(names, groups, names[0] in flows, place=number)


def _groups_named(scenario: Scenario, label: str) -> tuple[int, int]:
    """Return the numbers from and until which the groups run that make up one label, or one range of ages."""
    if label in scenario.groups:
        return (number := scenario.groups.index(label)), number + 1
    if (bands := Bands.labelled(scenario.groups)) is None or (ages := ages_in(label)) is None:
        raise InputError(f"fit.group = {label!r} is not a group of this scenario. {suggest(label, scenario.groups)}")
    first, end = (np.flatnonzero(np.isclose(bands.edges, age, rtol=0, atol=1e-6)) for age in ages)
    if not (first.size and end.size):
        raise InputError(
            f"fit.group = {label!r} is not a group of this scenario, nor several: no band begins or ends at age "
            f"{ages[bool(first.size)]:g}. Add that to `ages`."
        )
    return int(first[0]), int(end[0])
