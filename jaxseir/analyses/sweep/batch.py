"""The runs of one block, moved forward on the device and held on the host in between."""

import contextlib
import functools
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxseir.analyses.sweep import kernels
from jaxseir.analyses.sweep.grid import Block
from jaxseir.analyses.sweep.launch import Call, Launcher, put, take
from jaxseir.analyses.sweep.record import Record
from jaxseir.analyses.sweep.regimes import CycleLimit, Periods
from jaxseir.analyses.sweep.tangent import generic_tangent
from jaxseir.arrays import HostRows, PerRun, RunMask, Runs
from jaxseir.backends import CannotTranslateError, Scan, Source, scan
from jaxseir.periodic import monodromy
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.scenario import resolve
from jaxseir.schedules import Schedule
from jaxseir.solve.equations import ModelEquations
from jaxseir.system import troughs
from jaxseir.system.layout import TINY
from jaxseir.system.lean import is_fusable
from jaxseir.system.system import System
from jaxseir.xla import MOST_FUSED_ROWS, Effort, fused_effort

#: A Jacobian that changes a total by less than this conserves it.
CONSERVED = 1e-6
#: Steps that meet this tolerance have about a tenth of it once they are extrapolated.
_ROUGH_TOLERANCE = 1e-4
#: The most steps that a GPU takes at once. A sweep runs long enough to repay the compiling of so many.
_CHUNK = 16
#: The runs that the CPU lays out for Warp in one call.
_LAID_OUT_TOGETHER = 1024
#: The search for thresholds steps a copy of the state for each row, and one thread holds them all.
_MOST_ROWS_FOR_THRESHOLDS = 8
#: The periods of one of Warp's launches, where nothing has to be checked sooner. A window of samples fits in one.
_PERIODS_IN_A_KERNEL = 128


class Batch:
    """The runs of one block. Its methods take `runs`, an array of positions within the block.

    `factors` multiply the initial state of each start. A kernel takes `capacity` periods at most. With `incidence`, new
    infections are counted while a run is observed.
    """

    def __init__(
        self,
        block: Block,
        factors: Float[np.ndarray, "row start"],
        tolerance: float,
        launch: Launcher,
        capacity: int,
        incidence: bool,
    ) -> None:
        self.block, self.launch, self.capacity, scenario = block, launch, capacity, block.scenario
        self.system = system = System.of(scenario)
        constants = {name for name, value in scenario.parameters.items() if not isinstance(value, Schedule)}
        shared = constants - {resolve(scenario, path).head for path in block.values}
        self.fused = system.size <= MOST_FUSED_ROWS and is_fusable(block.scenario)
        self.plain = ModelEquations(system, shared=tuple(sorted(shared)))
        self.with_tangent = replace(self.plain, tangent=True, counted=system.infection_flows if incidence else ())
        self.all = np.arange(len(block.runs))

        def inputs(runs: Runs) -> tuple[object, ...]:
            values, initial = take((block.values, block.initial), runs)
            return scenario, values, factors[:, block.start[runs]], np.asarray(tolerance), initial

        wide = replace(launch, width=_LAID_OUT_TOGETHER) if launch.for_warp else launch
        self.period, self.run, imports, forced = wide(Call(kernels.prepare, (), inputs, "least"), self.all)
        self.imports: RunMask = np.asarray(imports)
        self.forced: RunMask = np.asarray(forced)
        self.infected: RunMask = np.asarray(self.run.y)[system.infected].any(0)
        self.observed: kernels.Run | None = None

    @property
    def failed(self) -> RunMask:
        return np.asarray((self.observed or self.run).failed)

    def compile_ahead(self) -> None:
        """Begin to compile every kernel that a sweep goes on to use, so that other cores share that work."""
        launch, wanted = self.launch, np.zeros(len(self.all), int)
        if launch.for_warp:
            return
        launch.prepare(self._advancing(launch, self.plain, self.run, self.period, wanted))
        launch.prepare(self._solving_thresholds())
        launch.prepare(self._advancing(launch, self.with_tangent, self._displaced(self.run), self.period, wanted))

    def sources(self) -> dict[str, Source]:
        """Translate the steps without and with a tangent, or raise `CannotTranslateError`."""
        if not self.system.model.memory.is_empty:
            raise CannotTranslateError("it has a fixed delay, whose past is too long for a thread to hold")
        runs = {"plain": (self.plain, self.run), "with a tangent": (self.with_tangent, self._displaced(self.run))}
        return {name: _as_scan(each).source((run, self.all), self.period)[0] for name, (each, run) in runs.items()}

    def thresholds(self) -> kernels.LaneThresholds:
        """Return the thresholds of every run. The starts of one point share theirs."""
        first = np.diff(self.block.runs - self.block.start, prepend=-1) != 0  # A block may lack a point's start 0.
        call, points = self._solving_thresholds(), np.cumsum(first) - 1
        if self.launch.for_warp and self.system.size <= _MOST_ROWS_FOR_THRESHOLDS:
            kernel = scan(kernels.thresholds_as_step, replace(Linearised.of(self.block.scenario), batched=True))
            with contextlib.suppress(CannotTranslateError):  # A model with feedback needs eigenvalues.
                _, found = self.launch.scan(kernel, None, call.arguments(self.all[first]))
                return take(jax.tree.map(lambda passes: passes[0], found), points)
        return take(self.launch(call, self.all[first]), points)

    def advance(self, runs: Runs, periods: int) -> Record:
        """Move on without a tangent."""
        return self._advance(self.plain, self.run, self.period, runs, np.full(len(self.all), periods))

    def observe(self, runs: Runs, periods: int) -> Record:
        """Move on with a tangent, which carries over from one call to the next."""
        if self.observed is None:
            self.observed = self._displaced(self.run)
        return self._advance(self.with_tangent, self.observed, self.period, runs, np.full(len(self.all), periods))

    def finish(self, runs: Runs, age: int, kept: int) -> tuple[Runs, Record | None]:
        """Drop the tangent of those `runs` that are younger than `age` periods, and take them to that age.

        Return those runs, and the record of their last `kept` periods. No number of a result comes from these
        periods, so they take longer steps.
        """
        if self.observed is None or not len(runs := runs[self.observed.periods[runs] < age - kept]):
            return runs[:0], None
        run, past = self.observed, self.observed.past
        past = past and past._replace(cubic=past.cubic[:, :, : self.system.groups])
        self.run = run._replace(y=run.y[: self.system.size], past=past)
        tolerance = np.maximum(self.period.tolerance, np.minimum(10 * self.period.tolerance, _ROUGH_TOLERANCE))
        period = self.period._replace(tolerance=tolerance)  # type: ignore[arg-type]
        while (left := (age - kept - self.run.periods).astype(int) * ~self.run.failed)[runs].any():
            self._advance(self.plain, self.run, period, runs, np.minimum(left, self._at_once))
        return runs, self._advance(self.plain, self.run, period, runs, np.full(len(self.all), kept))

    def one_period(self, runs: Runs) -> Record:
        """Look one period ahead, and leave the runs where they are."""
        ahead, each = self._displaced(take(self.run, runs)), np.arange(len(runs))
        return self._advance(self.with_tangent, ahead, take(self.period, runs), each, np.ones(len(runs), int))

    def look_ahead(self, runs: Runs, periods: int, share: PerRun | None = None) -> Record:
        """Look ahead with the tangent, and leave the runs where they are.

        A run that is not forced can be recorded at any interval. With `share`, that is so much of its forcing period.
        """
        assert self.observed is not None
        period, each = take(self.period, runs), np.arange(len(runs))
        if share is not None:
            segments = period.timeline.segments
            segments = segments._replace(
                start=segments.start[0] + share * (segments.start - segments.start[0]), length=share * segments.length
            )
            period = period._replace(timeline=period.timeline._replace(segments=segments), length=share * period.length)
        return self._advance(self.with_tangent, take(self.observed, runs), period, each, np.full(len(runs), periods))

    def outputs(self, y: Float[np.ndarray, "sample row run"]) -> dict[str, jax.Array]:
        """Return the model's outputs at the samples of every run."""
        if not self.system.model.outputs:
            return {}
        inputs = functools.partial(take, (y, self.period))
        return self.launch(Call(kernels.outputs, (self.system,), inputs, "least"), self.all)

    def one_cycle(self, runs: Runs, period: Periods, then: Record) -> tuple[CycleLimit, Record]:
        """Look `period` ahead with a tangent along each compartment, and leave the runs where they are.

        `then` is the state one cycle ago. Return the limit of the cycle, and the record of the next one.
        """
        system, size, count = self.system, self.system.size, len(runs)
        here, periods = take(self.observed or self.run, np.tile(runs, size)), np.tile(period, size)
        now = Record(np.asarray(here.y[:size, :count]), np.asarray(here.depth[:, :count]))
        units = system.error_scale(now.y)
        ahead = self._displaced(here, np.repeat(np.eye(size), count, axis=1) * np.tile(units, size))
        record = self._advance(
            self.with_tangent, ahead, take(self.period, np.tile(runs, size)), np.arange(size * count), periods
        )
        assert record.log_growth is not None
        log_growth = np.where(np.arange(record.length)[:, None] < periods, record.log_growth, 0).sum(0)
        record = record.of(slice(count))
        with np.errstate(all="ignore"):
            columns = ahead.y[size:] / system.error_scale(ahead.y) * np.exp(log_growth)
            matrix = np.where(ahead.failed, np.nan, columns).reshape(size, size, count).transpose(2, 0, 1)
            # The rows of a faint strain were measured against itself, which hides whether it grows or falls.
            faint, rise = now.faint(system), np.exp(record.at(period - 1).log_strains(system) - now.log_strains(system))
            matrix = matrix * (1 + 1.0 * system.strains.T @ np.where(faint, np.nan_to_num(rise) - 1, 0)).T[:, :, None]
            neutral = system.totals.free | monodromy.conserved(matrix, system.totals, units.T, None, CONSERVED)
            matrix = monodromy.without_totals(matrix, system.totals, units.T, now.y.T, neutral)
            log_multiplier = monodromy.log_radius(matrix)
            gap = self._gap(now, then) / units * ~(system.tallies[:, None] | (1.0 * system.strains.T @ faint > 0))
            # This is Newton's step to the fixed point of the cycle's map, less the cycle that was just taken.
            usable = np.where((log_multiplier < 0)[:, None, None], matrix, 0)
            step = np.linalg.solve(np.eye(size) - usable, gap.T[:, :, None])
        return CycleLimit(log_multiplier / period, np.abs(step).max((1, 2))), record

    def _gap(self, now: Record, then: Record) -> HostRows:
        """Subtract an earlier state from the present one, at the present depth and population sizes."""
        totals, counted = self.system.totals, 1.0 * self.system.totals.counted
        earlier = then.y * np.exp(troughs.LOG_UNIT * (1.0 * self.system.strains.T @ (now.depth - then.depth)))
        grown = totals.free[:, None] * (counted @ now.y / (counted @ then.y + TINY) - 1)
        return now.y - earlier * (1 + 1.0 * totals.scaled.T @ grown)

    @property
    def _at_once(self) -> int:
        return max(self.capacity, _PERIODS_IN_A_KERNEL) if self.launch.for_warp else self.capacity

    @functools.cached_property
    def _brief_effort(self) -> Effort:
        """The effort for any kernel but the plain steps, which alone run long enough to repay a slower compiler."""
        timeline = self.period.timeline
        parameters = take(timeline.with_constants(jax.tree.map(lambda a: a[0], timeline.segments)).parameters, 0)
        return fused_effort(self.system.field, 0.0, self.run.y[:, 0], parameters, brief=True) if self.fused else "full"

    def _solving_thresholds(self) -> Call[kernels.LaneThresholds]:
        linear = replace(Linearised.of(self.block.scenario), fused=self.fused)
        # A run that is too fast to start would only hold the others up. With no steps allowed, it gives up at once.
        most = np.where(kernels.too_fast(self.run.least_steps_per_year), 0, self.period.most_steps_per_year)
        period = self.period._replace(most_steps_per_year=most)  # type: ignore[arg-type]
        inputs = functools.partial(take, (period, self.infected))
        return Call(kernels.thresholds, (linear,), inputs, self._brief_effort)

    def _advancing(
        self, launch: Launcher, equations: ModelEquations, run: kernels.Run, period: ForcingPeriod, wanted: Periods
    ) -> Call[tuple[kernels.Run, Record]]:
        chunk = 0
        if launch.in_chunks:  # On a GPU, arithmetic on a number that all lanes share would be a launch of its own.
            equations, chunk = replace(equations, shared=()), _CHUNK
        effort = self._brief_effort if equations.tangent or not self.fused else "fused"
        inputs = functools.partial(take, (run, period, wanted))
        return Call(kernels.advance, (equations, self.fused, chunk, self.capacity), inputs, effort)

    def _displaced(self, run: kernels.Run, tangent: HostRows | None = None) -> kernels.Run:
        """Return a copy of a run with this tangent, or with a generic one."""
        run = jax.tree.map(np.array, run)
        y = np.asarray(run.y[: self.system.size])
        if (past := run.past) is not None:
            flow = past.cubic[:, :, : self.system.groups]
            past = past._replace(cubic=np.concatenate([flow, 0 * flow], axis=2))
        return run._replace(
            y=np.vstack([y, generic_tangent(self.system, y) if tangent is None else tangent]), past=past
        )

    def _advance(
        self, equations: ModelEquations, run: kernels.Run, period: ForcingPeriod, runs: Runs, periods: Periods
    ) -> Record:
        records, launch = [], self.launch.suited_to(len(runs))
        for done in range(0, int(periods[runs].max()), self._at_once):
            wanted = np.clip(periods - done, 0, self._at_once)
            # Lanes wait for the slowest among them, so like goes with like.
            order, most = np.lexsort((np.asarray(run.steps_per_year)[runs], wanted[runs])), int(wanted[runs].max())
            if launch.for_warp:
                carry, fixed = take(((run, wanted), period), runs)
                (moved, _), record = launch.scan(_as_scan(equations), carry, fixed, most, order)
                put(run, runs, moved)
            else:
                moved, record = launch(self._advancing(launch, equations, run, period, wanted), runs[order])
                put(run, runs[order], moved)
                record = record.during(slice(most)).of(np.argsort(order))
            records.append(record)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *records) if records[1:] else records[0]


def _as_scan(equations: ModelEquations) -> Scan:
    return scan(kernels.next_period, replace(equations, shared=()))
