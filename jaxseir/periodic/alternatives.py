"""The search for other disease-free orbits than the one that a scenario's initial state leads to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxseir.arrays import HostRows, RowMask, Rows, Value
from jaxseir.errors import warn
from jaxseir.models.survey import rates, rates_per_head
from jaxseir.numerics.implicit import holding_totals
from jaxseir.periodic import disease_free
from jaxseir.periodic.forcing import ForcingPeriod, disturbed, row_units, uninfected_start
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.roots import Root
from jaxseir.scenario import Scenario
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.data import in_place, replaced
from jaxseir.system.labels import describe_state
from jaxseir.system.layout import TINY
from jaxseir.system.lean import for_one_period
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes

#: The levels at which a population starts, as multiples of its usual one, and as shares for a variable that is one.
_MULTIPLES, _SHARES = np.geomspace(1 / 256, 256, 11), np.array([0.05, 0.5, 0.95])
#: Two orbits differ if some row does by this share.
_DIFFERENT = 1e-3
#: A start is tried if its flows are at most this many times as fast as is usual.
_FASTER = 50
_TOLERANCE = 1e-5


class Alternative(NamedTuple):
    """Another orbit and the scenario's own, in words. One that is not `stable` is where the initial state stays."""

    own: str
    other: str
    stable: bool


def warn_of_other_orbits(scenario: Scenario) -> None:
    """Warn if a periodic scenario could go to another state without infection."""
    for own, other, stable in other_orbits(in_place(scenario, 0) if scenario.places else scenario)[:1]:
        remedy = (
            f"Another has {other}. For its thresholds, start near it under [initial]."
            if stable
            else f"[initial] leads exactly to an unstable one, with {other}, where a simulation without infection "
            "stays. If a compartment is not meant to be empty, give it under [initial]."
        )
        warn(
            f"Model {scenario.model.name!r} has several states without infection. The thresholds are those of the "
            f"stable one that it goes to, with {own}. {remedy}"
        )


def other_orbits(scenario: Scenario) -> list[Alternative]:
    """Return the orbit of each start that does not lead to the scenario's own. Only a model with feedback has any."""
    system = System.of(scenario)
    if not system.structure.feedback:
        return []
    scenario, names = replaced(for_one_period(scenario), start=0.0), system.uninfected_names
    scale = float(np.sum(scenario.parameters["population"])) * row_units(scenario)[system.rows(names)]
    found = jax.device_get(_orbits(scenario, _starts(scenario, system, scale) / scale[:, None]))
    if not found.ok[0]:
        return []
    differences = found.x - found.x[:, :1]
    differs = np.abs(differences) > _DIFFERENT * np.maximum(found.x, found.x[:, :1]) + 1e-8
    # Another size of a total that the model conserves is another scenario, and not another orbit of this one.
    same_totals = np.abs(holding_totals(found.jacobian[..., 0], np) @ differences).max(axis=0) < 1e-6

    def in_words(lane: int, shown: RowMask) -> str:
        state = system.unpack(np.round(found.x[:, lane], 9) * scale, names)
        return describe_state({name: state[name] for name, rows in system.unpack(shown, names).items() if rows.any()})

    others = np.flatnonzero(found.ok & same_totals & differs.any(axis=0)).tolist()
    return [Alternative(in_words(0, differs[:, i]), in_words(i, differs[:, i]), stable=i > 1) for i in others]


def _starts(scenario: Scenario, system: System, scale: Float[np.ndarray, " row"]) -> HostRows:
    """Return the scenario's own start, and then seeded ones that differ from it where there is feedback.

    A start at which a flow is negative, as with a share above 1, is replaced by the scenario's own. So is one at which
    the flows are far faster than at most others, since all would have to wait for its many steps.
    """
    random, names, feedback = np.random.default_rng(0), system.uninfected_names, system.structure.feedback
    own, usual = uninfected_start(scenario), system.unpack(scale, names)
    count = len(_MULTIPLES) + len(_SHARES)
    states = [dict(own) for _ in range(count)]
    for population in system.structure.populations:
        filled, together = population.susceptible, [name for name in population.compartments if name in feedback]
        together = list(dict.fromkeys([filled, *together])) if together else []
        total = sum(own[name] for name in together)
        totals = [total] * count
        if together and filled not in system.hosts:
            levels = np.append(_MULTIPLES * np.mean(usual[filled]), _SHARES)
            totals = [np.full(system.shape, level) for level in random.permutation(levels)]
        for state, size in zip(states, totals, strict=True) if together else ():
            shares = random.dirichlet(np.full(len(together), 0.3))
            state |= {name: size * share for name, share in zip(together, shares, strict=True)}
    speeds = np.array([_fastest_rate(scenario, state) for state in states])
    valid = speeds <= _FASTER * np.median(np.append(speeds[np.isfinite(speeds)], 1.0))
    chosen = [own, *(state if is_valid else own for state, is_valid in zip(states, valid, strict=True))]
    return np.stack([np.hstack([state[name] for name in names]) for state in chosen], axis=1)


def _fastest_rate(scenario: Scenario, state: dict[str, Value]) -> float:
    """Return the highest rate per head of any flow, or infinity if a flow is negative."""
    model, p = scenario.model, highest_values(scenario)
    if not all(np.all(rate >= 0) for name, rate in rates(model, state, p).items() if model.is_reported(name)):
        return np.inf
    occupied = {name: value + TINY for name, value in state.items()}
    return max(float(np.max(rate)) for rate in rates_per_head(model, occupied, p).values())


@compiled
def _orbits(scenario: Scenario, starts: Rows) -> Root:
    """Find the orbit as `thresholds` does, then from the first of the `starts` exactly, and then from near the rest."""
    period = lanes.tile(lanes.one_lane(ForcingPeriod.of(scenario, _TOLERANCE)[0]), starts.shape[1] + 1)
    starts = jnp.hstack([period.start[:, :1], starts[:, :1], disturbed(starts[:, 1:])])
    return disease_free.find(Linearised.of(scenario), period._replace(start=starts))
