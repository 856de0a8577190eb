"""One block of stochastic runs, all at one point."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxseir.analyses.blocks.local import Job, Results
from jaxseir.arrays import LaneMask, PerLane, Value
from jaxseir.core.integrate import State, integrate
from jaxseir.core.timeline import Segment
from jaxseir.errors import ComputationError
from jaxseir.scenario import Scenario
from jaxseir.solve.draws import lane_keys
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.process import Process, begin, why_failed
from jaxseir.solve.runs import Problem, Reports
from jaxseir.system.cutting import Extent
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes


class Point(NamedTuple):
    """A scenario, and the initial states that its runs take in turn. `place` names it in a message.

    Each of those states may come with `values` of its own for some `paths`, as the draws of a fit do.
    """

    scenario: Scenario
    starts: Float[np.ndarray, "row start"]
    place: str
    paths: tuple[str, ...] = ()
    values: Float[np.ndarray, "start path"] | None = None


@dataclass(frozen=True)
class Runs(Job):
    """The runs from `first` to before `last`, in a kernel of this `width`. The `observed` flows count as cases."""

    number: int
    point: Point
    first: int
    last: int
    width: int
    seed: int
    stops: Float[np.ndarray, " stop"]
    observed: tuple[str, ...]

    @property
    def size(self) -> int:
        return self.last - self.first

    def with_scenario(self, change: Callable[[Scenario], Scenario]) -> Self:
        return replace(self, point=self.point._replace(scenario=change(self.point.scenario)))

    def run(self, device: jax.Device, stop: threading.Event, report: Callable[[float], None]) -> Results:
        (scenario, starts, _, paths, values), stops = self.point, self.stops
        runs = np.minimum(self.first + np.arange(self.width), self.last - 1)
        extent, chosen = Extent.of(scenario, float(stops[-1])), runs % starts.shape[1]
        own = {} if values is None else dict(zip(paths, values[chosen].T, strict=True))
        with jax.default_device(device):
            found = _stochastic_runs(
                extent, self.observed, scenario, own, stops, starts[:, chosen], np.asarray(self.seed), runs
            )
        results = {name: np.asarray(values)[..., : self.size] for name, values in found.items()}
        for lane in np.flatnonzero(status := results.pop("status"))[:1]:
            cause = why_failed(scenario, status[lane], results["final"][:, lane])
            raise ComputationError(f"Run {runs[lane]}{self.point.place} could not go on: {cause}")
        return results


class _Watched(NamedTuple):
    """Whether anyone has been infected, the time at which nobody first was again, and each group's new infections."""

    was_infected: LaneMask
    first_fade_out: PerLane
    infections: Float[Array, "*group lane"]


@dataclass(frozen=True)
class _FadeOut(Reports):
    """Looks for the last case after every step, since imports may bring infection back before the next report."""

    def after_step(self, before: State, after: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        watched, now = after.watched, _anyone_infected(self.equations.system, after)
        first = jnp.minimum(watched.first_fade_out, jnp.where(watched.was_infected & ~now & (h > 0), t + h, jnp.inf))
        return after._replace(watched=watched._replace(was_infected=watched.was_infected | now, first_fade_out=first))

    def after_segment(self, state: State, segment: Segment) -> tuple[State, object]:
        assert segment.ends_at_stop is not None
        new = _total(self.equations, state, self.equations.system.host_infection_flows) * segment.ends_at_stop
        state = state._replace(watched=state.watched._replace(infections=state.watched.infections + new))
        return super().after_segment(state, segment)


@functools.partial(compiled, static=(0, 1), effort="fused")
def _stochastic_runs(
    extent: Extent,
    observed: tuple[str, ...],
    scenario: Scenario,
    own: dict[str, PerLane],
    stops: Value,
    initial: Float[Array, "row lane"],
    seed: Int[Array, ""],
    runs: Int[Array, " lane"],
) -> dict[str, Array]:
    system, process = System.of(scenario), Process.of(scenario, extent.years)
    equations = ModelEquations(system, counted=tuple(dict.fromkeys((*system.host_infection_flows, *observed))))

    def lay_out(changes: dict[str, PerLane]) -> Problem:
        changed = scenario.set(changes) if changes else scenario
        problem = Problem.of(changed, stops, extent)
        return problem._replace(timeline=Process.of(changed, extent.years).with_noise(problem.timeline))

    problem = lanes.across(lay_out)(own) if own else lanes.one_lane(lay_out(own))

    def read(state: State, segment: Segment) -> tuple[Array, LaneMask]:
        return lanes.add_up([_total(equations, state, observed)]).astype(jnp.float32), _anyone_infected(system, state)

    state = begin(equations, initial, lane_keys(seed, 0, runs), problem.status)
    watched = _Watched(_anyone_infected(system, state), jnp.full(len(runs), jnp.inf), _total(equations, state, ()))
    end, (cases, infected) = integrate(
        equations,
        process.stepper,
        process.control,
        state._replace(watched=watched),
        problem.timeline,
        _FadeOut(equations, read),
    )
    return {
        "cases": jnp.take_along_axis(cases, problem.stops, axis=0),
        "infected": jnp.take_along_axis(infected, problem.stops, axis=0),
        "infections": end.watched.infections,
        "first_fade_out": end.watched.first_fade_out - scenario.start,
        "final": equations.compartments(end.y),
        "status": jnp.asarray(end.status),
    }


def _anyone_infected(system: System, state: State) -> LaneMask:
    return system.total(state.y, system.infected_people) > 0


def _total(equations: ModelEquations, state: State, flows: tuple[str, ...]) -> Float[Array, "*group lane"]:
    """Add up some flows since the last report."""
    totals = equations.system.unpack(equations.totals(state.y), equations.counted)
    return sum((totals[name] for name in flows), jnp.zeros((*equations.system.shape, state.y.shape[1])))
