"""The [outcomes] section of a scenario: what some of those who take a flow suffer, with its DALYs and its cost."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.errors import InputError, check_keys, suggest
from jaxseir.options import Options
from jaxseir.scenario import Scenario
from jaxseir.system.system import System
from jaxseir.units import Unit, known_quantity

DALYS, OUTCOME_COST = "dalys", "outcome_cost"
#: The keys of an outcome that may differ by age.
BY_AGE: dict[str, Unit] = {"share": "fraction", "dalys": "number", "cost": "number"}
_TAKEN = re.compile(
    r"infections|deaths|dalys|(outcome_)?cost|doses(_given)?|effort(_squared)?|r0(_sup)?|peak_infected"
    r"|outbreak_probability|\w*_(averted|by_draw|low|high)"
)


class Tally(NamedTuple):
    """A sum of some flows, in which each has a weight for each group."""

    weights: tuple[tuple[str, tuple[float, ...]], ...]

    @classmethod
    def of(cls, flows: list[str] | tuple[str, ...], weights: Float[np.ndarray, " group"]) -> "Tally":
        return cls(tuple((name, tuple(weights.tolist())) for name in flows))

    @property
    def flows(self) -> list[str]:
        return [name for name, _ in self.weights]

    def by_group(self, totals: Mapping[str, np.ndarray], rows: int, groups: int) -> Float[np.ndarray, "row group"]:
        """Return the sum in each of so many rows of `totals`, such as years."""
        return sum((totals[name].reshape(rows, -1) * own for name, own in self.weights), np.zeros((rows, groups)))


@dataclass(frozen=True)
class OutcomeSection(Options):
    """Its keys are the user's own names."""

    command = "outcomes"

    @classmethod
    def check_keys(cls, section: Mapping[str, object]) -> None:
        for name, keys in section.items():
            if not isinstance(keys, Mapping):
                raise InputError(
                    f"outcomes.{name} = {keys!r}. Give each outcome a section, as in [outcomes.admission]."
                )
            if not re.fullmatch(r"[^\W\d_]\w{0,60}", name) or _TAKEN.fullmatch(name):
                raise InputError(
                    f"outcomes.{name} cannot have that name. Give one word of letters, digits and _ that is no measure."
                )
            check_keys(f"outcomes.{name}", keys, [*BY_AGE, "flow"])
            if "share" not in keys:
                raise InputError(f"outcomes.{name}.share is missing. Give the share of cases who have this outcome.")


def tallies(scenario: Scenario) -> dict[str, Tally]:
    """Return each of a scenario's outcomes by name, and their `dalys` and `outcome_cost` if any has them."""
    OutcomeSection.check_keys(section := scenario.settings["outcomes"])
    system, found = System.of(scenario), dict[str, Tally]()
    for name, keys in section.items():
        if name in (*system.total_names, *scenario.model.compartments, *scenario.model.outputs):
            raise InputError(f"outcomes.{name} has a name that the model already uses. Give it another.")
        flows, share = _flows(system, name, keys.get("flow")), of_outcome(scenario, name, "share")
        found[name] = Tally.of(flows, share)
        for key, total in (("dalys", DALYS), ("cost", OUTCOME_COST)):
            if key in keys:
                own = Tally.of(flows, share * of_outcome(scenario, name, key))
                found[total] = Tally(found.get(total, Tally(())).weights + own.weights)
    return found


def _flows(system: System, name: str, given: object) -> list[str]:
    named = list(system.host_infection_flows) if given is None else given if isinstance(given, list) else [given]
    if not named:
        raise InputError(f"outcomes.{name}.flow is needed, since no flow is known to be new infections. Name one.")
    for flow in named:
        if flow not in (known := list(system.total_names)):
            raise InputError(
                f"outcomes.{name}.flow = {flow!r} is not a flow of model {system.model.name!r}. {suggest(flow, known)}"
            )
    return list(dict.fromkeys(map(str, named)))


def of_outcome(scenario: Scenario, name: str, key: str) -> Float[np.ndarray, " group"]:
    """Read one number, a list, or a table by the groups' labels. A file's tables by age have been made lists."""
    place, groups, given = f"outcomes.{name}.{key}", scenario.groups, scenario.settings["outcomes"][name][key]
    if isinstance(given, Mapping):
        if set(given) != set(groups):
            raise InputError(
                f"{place} names {list(given)[:20]}, which are not the scenario's groups. Give a value for each of "
                "those. To give it by any ages, load a scenario that has `ages`."
            )
        given = [given[label] for label in groups]
    values = known_quantity(given, BY_AGE[key], place)
    if values.shape not in ((), (len(groups) or None,)):
        raise InputError(f"{place} holds {values.size} values for {len(groups) or 1} group(s). Give one, or one each.")
    if not np.all((values >= 0) & (values <= (1 if key == "share" else np.inf))):
        raise InputError(f"{place} = {given!r:.200}. Give {'a share from 0 to 1' if key == 'share' else '0 or more'}.")
    return np.tile(np.broadcast_to(values, len(groups) or 1), len(scenario.places) or 1)
