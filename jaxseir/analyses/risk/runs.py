"""One block of stochastic runs, all at one point."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxseir.analyses.blocks.local import Job, Results
from jaxseir.arrays import LaneMask, PerLane, Value
from jaxseir.backends import Scan, Source, scan
from jaxseir.core.integrate import Control, State, Stepper, cross_segment, integrate
from jaxseir.core.timeline import Segment, Timeline
from jaxseir.errors import ComputationError
from jaxseir.scenario import Scenario
from jaxseir.solve.draws import lane_keys
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.process import Process, begin, why_failed
from jaxseir.solve.runs import Problem, Reports
from jaxseir.system.cutting import Extent
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes, on_cpu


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
    backend: str = "xla"

    @property
    def size(self) -> int:
        return self.last - self.first

    def with_scenario(self, change: Callable[[Scenario], Scenario]) -> Self:
        return replace(self, point=self.point._replace(scenario=change(self.point.scenario)))

    def source(self) -> Source:
        """Translate the steps of these runs, or raise `CannotTranslateError`."""
        kernel, (state, fixed, segments, _) = self._as_scan()
        return kernel.source(state, fixed, segments)[0]

    def run(self, device: jax.Device, stop: threading.Event, report: Callable[[float], None]) -> Results:
        scenario = self.point.scenario
        if self.backend == "warp":
            kernel, (state, fixed, segments, stops) = self._as_scan()
            end, records = kernel(device, state, fixed, segments, passes=len(segments.start))
            found = _results(scenario, end, records, stops, np)
        else:
            with jax.default_device(device):
                found = (_runs_in_places if System.of(scenario).is_large else _stochastic_runs)(*self._arguments())
        results = {name: np.asarray(values)[..., : self.size] for name, values in found.items()}
        for lane in np.flatnonzero(status := results.pop("status"))[:1]:
            cause = why_failed(scenario, status[lane], results["final"][:, lane])
            raise ComputationError(f"Run {self.first + lane}{self.point.place} could not go on: {cause}")
        return results

    def _arguments(self) -> tuple[object, ...]:
        scenario, starts, _, paths, values = self.point
        runs = np.minimum(self.first + np.arange(self.width), self.last - 1)
        extent, chosen = Extent.of(scenario, float(self.stops[-1])), runs % starts.shape[1]
        own = {} if values is None else dict(zip(paths, values[chosen].T, strict=True))
        return extent, self.observed, scenario, own, self.stops, starts[:, chosen], np.asarray(self.seed), runs

    def _as_scan(self) -> tuple[Scan, "_Begun"]:
        scenario = self.point.scenario
        with on_cpu():
            stepper, begun = Process.of(scenario, float(self.stops[-1])).stepper, _laid_out(*self._arguments())
        return scan(_next_segment, _watcher(System.of(scenario), self.observed), stepper), jax.device_get(begun)


class _Watched(NamedTuple):
    """Whether anyone has been infected, the time at which nobody first was again, and each group's new infections."""

    was_infected: LaneMask
    first_fade_out: PerLane
    infections: Float[Array, "*group lane"]
    by_place: "_ByPlace | None" = None


class _ByPlace(NamedTuple):
    """How often infection has died out in each place and come back to it, and its years without any."""

    fade_outs: Float[Array, "place lane"]
    reintroductions: Float[Array, "place lane"]
    years_without: Float[Array, "place lane"]

    def after(self, before: Bool[Array, "place lane"], now: Bool[Array, "place lane"], h: PerLane) -> "_ByPlace":
        """Count a step, given which places had infection before it and have it now."""
        returns = now & ~before & (self.fade_outs > 0)
        without = self.years_without + h * (2.0 - before - now) / 2
        return _ByPlace(self.fade_outs + (before & ~now), self.reintroductions + returns, without)


@dataclass(frozen=True)
class _FadeOut(Reports):
    """Looks for the last case after every step, since imports may bring infection back before the next report."""

    def after_step(self, before: State, after: State, t: PerLane, h: PerLane, segment: Segment) -> State:
        watched, now = after.watched, _anyone_infected(self.equations.system, after)
        first = jnp.minimum(watched.first_fade_out, jnp.where(watched.was_infected & ~now & (h > 0), t + h, jnp.inf))
        if watched.by_place is not None:
            has = (_infected_places(self.equations.system, state) for state in (before, after))
            watched = watched._replace(by_place=watched.by_place.after(next(has), next(has), jnp.maximum(h, 0)))
        return after._replace(watched=watched._replace(was_infected=watched.was_infected | now, first_fade_out=first))

    def after_segment(self, state: State, segment: Segment) -> tuple[State, object]:
        assert segment.ends_at_stop is not None
        new = _total(self.equations, state, self.equations.system.host_infection_flows) * segment.ends_at_stop
        state = state._replace(watched=state.watched._replace(infections=state.watched.infections + new))
        return super().after_segment(state, segment)


class _Begun(NamedTuple):
    """Runs at their start, their control and constants, their segments, and the segment that ends at each stop."""

    state: State
    fixed: tuple[Control, dict[str, PyTree]]
    segments: Segment
    stops: Int[Array, " stop #lane"]


def _begun(
    extent: Extent,
    observed: tuple[str, ...],
    scenario: Scenario,
    own: dict[str, PerLane],
    stops: Value,
    initial: Float[Array, "row lane"],
    seed: Int[Array, ""],
    runs: Int[Array, " lane"],
) -> _Begun:
    equations = _watcher(System.of(scenario), observed).equations

    def lay_out(changes: dict[str, PerLane]) -> Problem:
        changed = scenario.set(changes) if changes else scenario
        problem = Problem.of(changed, stops, extent)
        return problem._replace(timeline=Process.of(changed, extent.years).with_noise(problem.timeline))

    problem = lanes.across(lay_out)(own) if own else lanes.one_lane(lay_out(own))
    state = begin(equations, initial, lane_keys(seed, 0, runs), problem.status)
    never = jnp.full(len(runs), jnp.inf)
    watched = _Watched(_anyone_infected(equations.system, state), never, _total(equations, state, ()))
    if scenario.places:
        watched = watched._replace(by_place=_ByPlace(*jnp.zeros((3, len(scenario.places), len(runs)))))
    fixed = lanes.one_lane(Process.of(scenario, extent.years).control), problem.timeline.constants
    return _Begun(state._replace(watched=watched), fixed, problem.timeline.segments, problem.stops)


_laid_out = compiled(_begun, static=(0, 1), effort="least")


def _next_segment(
    watcher: _FadeOut, stepper: Stepper, state: State, fixed: tuple[Control, dict[str, PyTree]], segment: Segment
) -> tuple[State, PyTree]:
    """Cross one segment, as the step of a `Scan`."""
    control, whole = lanes.first_lane(fixed[0]), Timeline(segment, fixed[1]).with_constants(segment)
    return cross_segment(watcher.equations, stepper, control, state, whole, watcher)


def _whole_runs(extent: Extent, observed: tuple[str, ...], scenario: Scenario, *others: Any) -> dict[str, Array]:  # noqa: ANN401 (those of `_begun`)
    state, (_, constants), segments, stops = _begun(extent, observed, scenario, *others)
    watcher, (stepper, control, _) = _watcher(System.of(scenario), observed), Process.of(scenario, extent.years)
    end, records = integrate(watcher.equations, stepper, control, state, Timeline(segments, constants), watcher)
    return _results(scenario, end, records, stops, jnp)


# Fusing turns off XLA's simplifier, without which the matrix of travel would be copied at every step.
_stochastic_runs, _runs_in_places = (compiled(_whole_runs, (0, 1), effort) for effort in ("fused", "full"))


def _results(scenario: Scenario, end: State, records: PyTree, stops: Value, xp: ModuleType) -> dict[str, Array]:
    cases, infected = (xp.take_along_axis(each, stops, axis=0) for each in records)
    return {
        "cases": cases,
        "infected": infected,
        "infections": end.watched.infections,
        "first_fade_out": end.watched.first_fade_out - scenario.start,
        "final": end.y[: System.of(scenario).size],
        "status": xp.asarray(end.status),
        **(end.watched.by_place._asdict() if scenario.places else {}),
    }


def _watcher(system: System, observed: tuple[str, ...]) -> _FadeOut:
    counted = tuple(dict.fromkeys((*system.host_infection_flows, *observed)))
    return _FadeOut(equations := ModelEquations(system, counted=counted), _Reading(equations, observed))


@dataclass(frozen=True)
class _Reading:
    """Reads the cases since the last report, and whether anyone is infected."""

    equations: ModelEquations
    observed: tuple[str, ...]

    def __call__(self, state: State, segment: Segment) -> tuple[Array, LaneMask]:
        cases = lanes.add_up([_total(self.equations, state, self.observed)])
        return cases.astype(jnp.float32), _anyone_infected(self.equations.system, state)


def _anyone_infected(system: System, state: State) -> LaneMask:
    return system.total(state.y, system.infected_people) > 0


def _infected_places(system: System, state: State) -> Bool[Array, "place lane"]:
    infected = sum(block for name, block in system.unpack(state.y).items() if name in system.infected_people)
    return jnp.reshape(infected, (system.places, -1, state.y.shape[1])).sum(axis=1) > 0


def _total(equations: ModelEquations, state: State, flows: tuple[str, ...]) -> Float[Array, "*group lane"]:
    """Add up some flows since the last report."""
    totals = equations.system.unpack(equations.totals(state.y), equations.counted)
    return sum((totals[name] for name in flows), jnp.zeros((*equations.system.shape, state.y.shape[1])))
