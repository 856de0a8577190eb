"""The particle filter, which gives the likelihood of a stochastic model.

Each particle is a lane of the engine. Where a row of the data ends, the particles are weighed by how well they explain
its count, and resampled systematically (Kitagawa 1996). For iterated filtering each particle also carries its own
values of what is free, which take a random walk and are resampled with it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.fit.site_filter import Filter
from jaxseir.arrays import PerLane, Rows, Scalar, Value, under_transformation
from jaxseir.core.integrate import Control, State, cross_segment
from jaxseir.core.status import failing
from jaxseir.core.timeline import Segment, Timeline, present
from jaxseir.numerics import quantiles
from jaxseir.scenario import resolve
from jaxseir.scenario.initial import fits_population
from jaxseir.solve.draws import Stream, lane_keys
from jaxseir.solve.process import Process, begin
from jaxseir.solve.runs import Problem
from jaxseir.solve.status import Status
from jaxseir.system.cutting import revalued
from jaxseir.xla import compiled, cores, lanes, on_device, on_every_core, tuned_for_gpu

#: The particles whose predictions, and whose last states, are kept.
KEPT = 200
#: A core takes no fewer particles of one filter than this, or the meeting at each stop would cost more than it gains.
_FEWEST_ON_A_CORE = 1000

Swarm = Float[Array, "coordinate lane"]


class Walk(NamedTuple):
    """Each particle's coordinates, and the standard deviation of their moves at the start and at each later row."""

    swarm: Swarm
    first: Float[Array, " coordinate"]
    later: Float[Array, " coordinate"]


class Filtered(NamedTuple):
    """What one filter found.

    Attributes:
        log_likelihoods: Of the counts that end at each stop, given all before them.
        effective_sizes: How many equal particles the weights at each stop are worth.
        means: The mean of what each series reads over its row so far, before the row's own count is weighed.
        predictions: The same for some single particles.
        last: The compartments of those particles at the end.
        swarm: The particles' coordinates at the end, if they walked.
        status: The worst `Status` that any particle had. Such a particle gets no weight.
    """

    log_likelihoods: Float[Array, " stop"]
    effective_sizes: Float[Array, " stop"]
    means: Float[Array, "stop series"]
    predictions: Float[Array, "stop series kept"]
    last: Float[Array, "row kept"]
    swarm: Swarm | None
    status: Int[Array, ""]


class _Particles(NamedTuple):
    """Some particles at a stop, with what each series has read over its row so far and their weights there."""

    state: State
    readings: Float[Array, "series lane"]
    log_weights: PerLane
    swarm: Swarm | None


class _Plan(NamedTuple):
    """What all particles share. The stretch to stop k is made of the segments from `bounds[k]` to `bounds[k + 1]`."""

    timeline: Timeline
    bounds: Int[Array, " stretch"]
    control: Control
    observation: dict[str, Value]
    walk: Float[Array, " coordinate"] | None


class _Record(NamedTuple):
    """One stop's part of `Filtered`."""

    log_likelihood: Scalar
    effective_size: Scalar
    means: Float[Array, " series"]
    predictions: Float[Array, "series kept"]
    status: Int[Array, ""]


def filtered(
    given: Filter, particles: int, seed: Value, u: Value, walk: Walk | None = None, *, alone: bool = True
) -> Filtered:
    """Run one filter at the point `u`, or else with the particles' own coordinates on a `walk`.

    `seed` holds the user's seed and the number of this filter. A filter that is `alone` is shared among the cores,
    which meet at each stop. Its numbers are the same however it is shared.
    """
    sharing = range(2, min(cores(), particles // _FEWEST_ON_A_CORE) + 1) if alone and not tuned_for_gpu() else ()
    parts = max((count for count in sharing if particles % count == 0), default=1)
    if parts == 1 or under_transformation((given, seed, u)):
        return _whole(particles, given, seed, u, walk)
    given, records = on_device(given), []
    plan, everyone = _begin(particles, parts, given, seed, u, walk)
    for stop in range(len(given.counts) + 1):

        def own_part(part: int, stop: int = stop, everyone: list[_Particles] = everyone) -> tuple[_Particles, _Record]:
            return _to_stop(given, plan, everyone, np.array([stop, part]))

        everyone, found = map(list, zip(*on_every_core(own_part, range(parts)), strict=True))
        records.append(found[0])
    stacked = jax.tree.map(lambda *each: np.stack(each), *records)
    return _gathered(given, jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *everyone), stacked)


@functools.partial(compiled, static=(0,), effort="fused")
def _whole(particles: int, given: Filter, seed: Array, u: Array, walk: Walk | None) -> Filtered:
    plan, (first,) = _begin(particles, 1, given, seed, u, walk)
    places = jnp.arange(len(given.counts) + 1)[:, None] * jnp.array([[1, 0]])
    return _gathered(given, *lax.scan(lambda now, place: _to_stop(given, plan, [now], place), first, places))


def _gathered(given: Filter, end: _Particles, records: _Record) -> Filtered:
    *by_stop, status = (each[1:] for each in records)
    return Filtered(*by_stop, _some(given.readings.equations.compartments(end.state.y)), end.swarm, status.max())  # type: ignore[call-arg]


@functools.partial(compiled, static=(0, 1), effort="least")
def _begin(
    particles: int, parts: int, given: Filter, seed: Array, u: Array, walk: Walk | None
) -> tuple[_Plan, list[_Particles]]:
    scenario, observation = given.at(u)
    process = Process.of(scenario, given.extent.years)
    problem = Problem.of(scenario, given.timetable.stops, given.extent, marked=bool(walk))
    timeline = process.with_noise(problem.timeline)
    bounds = jnp.concatenate([jnp.zeros(1, int), problem.stops + 1, problem.stops[-1:] + 1])

    stream = Stream(lane_keys(seed[0], seed[1], jnp.arange(particles)))
    swarm = None if walk is None else _moved(stream, walk.swarm, walk.first)

    def initial(u: Float[Array, " coordinate"]) -> tuple[Array, Value]:
        scenario = given.at(u)[0]
        return given.readings.system.pack(scenario.initial_state().values()), fits_population(scenario)

    y, fits = lanes.across(initial)(u[:, None] if swarm is None else swarm)
    status = failing(problem.status, jnp.logical_not(fits), Status.NEGATIVE_START)
    state = begin(given.readings.equations, y, stream.after(), status)
    everyone = _Particles(state, jnp.zeros((len(given.series), particles)), jnp.zeros(particles), swarm)
    plan = _Plan(timeline, bounds, process.control, observation, None if walk is None else walk.later)
    return plan, [jax.tree.map(lambda a, i=i: jnp.split(a, parts, axis=-1)[i], everyone) for i in range(parts)]


@functools.partial(compiled, effort="fused")
def _to_stop(
    given: Filter, plan: _Plan, parts: list[_Particles], place: Int[Array, " 2"]
) -> tuple[_Particles, _Record]:
    """Resample all the particles at one stop, and take one part of them on to the next. `place` numbers both.

    The record is of the stop that is left. There is none before the first, and no stop after the last.
    """
    (stop, part), equations, size = place, given.readings.equations, len(parts[0].log_weights)
    everyone = jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1), *parts)
    counts, continues = jnp.asarray(given.counts), jnp.asarray(given.continues)
    now, record = _resampled(
        everyone, part * size + jnp.arange(size), plan.walk, jnp.isnan(counts[stop - 1]).all() | (stop == 0)
    )
    stepper = Process.of(given.scenario, given.extent.years).stepper

    def segment_numbered(number: Int[Array, ""]) -> tuple[Segment, dict[str, Value]]:
        segment = plan.timeline.with_constants(jax.tree.map(lambda a: a[number], plan.timeline.segments))
        shared = lanes.one_lane((segment._replace(marks=None), plan.observation))
        return shared if now.swarm is None else _of_particles(given, now.swarm, segment, *shared)

    def cross(number: Int[Array, ""], state: State) -> State:
        return cross_segment(equations, stepper, plan.control, state, segment_numbered(number)[0])[0]

    state = lax.fori_loop(plan.bounds[stop], plan.bounds[stop + 1], cross, now.state)
    segment, observation = segment_numbered(plan.bounds[stop + 1] - 1)
    readings = jnp.where(continues[stop - 1][:, None], now.readings, 0) + given.readings(state, segment)
    now = now._replace(state=state._replace(y=equations.with_empty_totals(state.y)), readings=readings)
    return now._replace(log_weights=_log_weights(given, stop, now, segment, observation)), record


def _of_particles(
    given: Filter, swarm: Swarm, marked: Segment, shared: Segment, observation: dict[str, Value]
) -> tuple[Segment, dict[str, Value]]:
    """Give a segment and the observation process a lane for each particle, in those values that are free."""
    space, model = given.own[0], given.scenario.model
    # Where R0 is held, each particle needs the beta that goes with its own values.
    paths = [resolve(given.scenario, text) for text in (*space.paths, *dict(space.held))]
    heads = {path.head for path in paths}
    in_events = model.cohorts is not None or model.unreached in heads or any(path.is_event for path in paths)

    def own(u: Float[Array, " coordinate"]) -> tuple[dict[str, Value], object, dict[str, Value]]:
        scenario, values = given.at(u)
        segment = revalued(scenario, marked, given.extent)
        parameters = {name: value for name, value in segment.parameters.items() if name in heads}
        noise = Process.of(scenario, given.extent.years).noise if any(path.is_chance for path in paths) else {}
        free = {name: value for name, value in values.items() if name in given.space.names}
        return parameters | noise, segment.moves if in_events else None, free

    parameters, moves, values = lanes.across(own)(swarm)
    return shared._replace(parameters=shared.parameters | parameters, moves=moves or shared.moves), observation | values  # type: ignore[arg-type]


def _log_weights(
    given: Filter, stop: Int[Array, ""], now: _Particles, segment: Segment, observation: dict[str, Value]
) -> PerLane:
    counts, tested = jnp.asarray(given.counts)[stop], jnp.asarray(given.tested)[stop]

    def of_particle(readings: Array, t: Scalar, parameters: dict[str, Array], observation: dict[str, Array]) -> Scalar:
        total = jnp.zeros(())
        for i, (family, reporting, dispersion) in enumerate(given.series):
            own = {
                "reporting": observation[reporting],
                "dispersion": observation[dispersion] if dispersion else tested[i],
            }
            mean = own["reporting"] * tested[i] * readings[i]
            density = family.log_density(
                jnp.nan_to_num(counts[i]), mean, own["dispersion"], present(t, parameters) | own
            )
            total += jnp.where(jnp.isnan(counts[i]), 0, density)
        return total

    weights = lanes.across_sharing(of_particle)(now.readings, segment.end, segment.parameters, observation)
    return jnp.where(jnp.isnan(weights) | (now.state.status != 0), -jnp.inf, weights)


def _resampled(
    everyone: _Particles, own: Int[Array, " lane"], walk: Float[Array, " coordinate"] | None, unseen: Bool[Array, ""]
) -> tuple[_Particles, _Record]:
    """Draw the particles for the lanes `own`. At a stop that is `unseen`, only failures are dropped."""
    keys, status = everyone.state.key, everyone.state.status
    assert keys is not None and status is not None
    size, highest = len(keys), jnp.max(everyone.log_weights)
    weights = jnp.where(highest > -jnp.inf, jnp.exp(everyone.log_weights - highest), 1)
    so_far, stream = jnp.cumsum(weights), Stream(keys[own])
    # Each particle's copies end where the next one's begin, so counting the ends so far gives each lane's ancestor.
    ends = jnp.floor(so_far * (size / so_far[-1]) + Stream(keys[:1]).uniform()).astype(jnp.int32)
    ancestors = jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends[:-1]].add(1, mode="drop", indices_are_sorted=True))[own]
    stream.uniform()  # The first lane has used this number, so all pass over it.
    drawn = jax.tree.map(lambda a: jnp.take(a, ancestors, axis=-1, mode="clip"), everyone)
    swarm = None if walk is None or drawn.swarm is None else _moved(stream, drawn.swarm, walk * ~unseen)
    record = _Record(
        log_likelihood=highest + jnp.log(so_far[-1] / size),
        effective_size=jnp.where(highest > -jnp.inf, so_far[-1] ** 2 / jnp.vdot(weights, weights), 0),
        means=jnp.nanmean(everyone.readings, axis=1),
        predictions=_some(everyone.readings),
        status=jnp.max(status),
    )
    return drawn._replace(state=drawn.state._replace(key=stream.after()), swarm=swarm), record


def _moved(stream: Stream, swarm: Swarm, deviations: Float[Array, " coordinate"]) -> Swarm:
    """Take a normal step that is reflected at the bounds."""
    moved = swarm + deviations[:, None] * quantiles.normal(stream.tails(len(swarm)))
    return jnp.clip(1 - jnp.abs(1 - jnp.abs(moved)), 0, 1)


def _some(rows: Rows) -> Rows:
    """Keep particles from all along the lanes, since neighbours share an ancestor."""
    return rows[:, :: max(rows.shape[1] // KEPT, 1)][:, :KEPT]
