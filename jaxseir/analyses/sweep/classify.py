"""One block of a sweep: through the transient, over the samples, and on until each run's regime is clear."""

from collections.abc import Callable

import numpy as np

from jaxseir.analyses.sweep import regimes
from jaxseir.analyses.sweep.batch import Batch
from jaxseir.analyses.sweep.findings import Findings
from jaxseir.analyses.sweep.kernels import LaneThresholds
from jaxseir.analyses.sweep.launch import CHECK
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.analyses.sweep.oscillations import may_be_neutral
from jaxseir.analyses.sweep.record import PerPeriod, Record
from jaxseir.analyses.sweep.regimes import CHAOTIC, EXTINCT, PERIODIC, SAME, CycleLimit, Periods, Sections
from jaxseir.arrays import RunMask, Runs

#: The periods that are watched at a time after the transient, however few are sampled.
WINDOW = 100
#: The periods from the start that chaos must outlast. Of measles runs still wandering at 600, one in seven settles.
CHAOS_AFTER = 1500
#: The further windows for a run whose exponent is positive but unconvincing, and for one that may be dying out.
_WINDOWS_FOR_CHAOS, _WINDOWS_FOR_EXTINCTION = 6, 20
#: The periods that a tangent takes to turn into the fastest-growing direction.
_ALIGN = 8


class Classifier:
    """Moves the runs of a batch on, and enters what it learns in `found`."""

    def __init__(self, batch: Batch, options: SweepOptions) -> None:
        self.batch, self.options, self.system = batch, options, batch.system
        self.found = Findings(batch.system, options.samples, len(batch.all))

    def transient(self, report: Callable[[float], None]) -> Runs:
        """Cross the transient, and return the runs that are still going."""
        batch, options, runs = self.batch, self.options, self.batch.all
        # A tally never settles, and its future cannot be told from one cycle.
        early_stop = options.early_stop and not self.system.structure.tallies
        for done in range(0, options.transient, batch.capacity):
            runs = runs[~batch.failed[runs]]
            if not len(runs):
                break
            report(done / options.transient)
            periods = min(batch.capacity, options.transient - done)
            record = batch.advance(runs, periods)
            if early_stop and periods >= CHECK:
                self._stop_settled(runs, record, options.transient - done - periods)
                runs = runs[~self.found.stopped_early[runs]]
        return runs[~batch.failed[runs]]

    def observe(self, runs: Runs, thresholds: LaneThresholds) -> None:
        """Take the samples, and decide the regime of each of `runs`, following it further while that is unclear."""
        batch, found, tolerance = self.batch, self.found, self.options.tolerance
        log_multipliers, orbits = np.asarray(thresholds.log_floquet_multiplier), np.asarray(thresholds.orbit)
        stable = (log_multipliers < 0) & ~batch.imports
        record = batch.observe(runs, max(self.options.samples, WINDOW))
        found.sample(runs, record)
        growth = _log_growth(record)[_ALIGN:]
        for window in range(_WINDOWS_FOR_EXTINCTION + 1):
            sections, log_multiplier = Sections.of(self.system, record), log_multipliers[runs]
            # A plain mean adds up in an order that depends on how many runs there are, which changes its last bit.
            found.exponent[runs], found.neutral[runs] = growth.cumsum(0)[-1] / len(growth), may_be_neutral(growth)
            extinct = regimes.is_attracted(self.system, record.y[-1], sections, orbits[:, runs], log_multiplier)
            # Without births or waning, every state without infection is an orbit of its own.
            extinct |= sections.empty & stable[runs] & sections.steady(tolerance)
            extinct = (extinct | sections.faded(tolerance)) & ~batch.imports[runs]
            found.regime[runs[extinct]] = EXTINCT
            # With no infection at all, a run sits on the disease-free orbit even where that is unstable.
            empty = sections.empty & ~extinct & ~stable[runs]
            found.exponent[runs[empty]] = log_multiplier[empty]
            settled = extinct | empty | batch.failed[runs]
            settled |= self._find_cycles(runs, record, sections, ~settled, sampled=window == 0)
            # A run on its way to a stable disease-free orbit can wander first, so it is given longer.
            chaotic = ~settled & regimes.is_chaos(growth) & (window > 0 or self.options.samples >= 2 * WINDOW)
            chaotic &= ~stable[runs] | (window >= _WINDOWS_FOR_CHAOS)
            found.regime[runs[chaotic]] = CHAOTIC
            going = ~settled & ~chaotic & (stable[runs] | ((growth.sum(0) > 1) & (window < _WINDOWS_FOR_CHAOS)))
            if window == _WINDOWS_FOR_EXTINCTION or not going.any():
                return
            runs = runs[going]
            record = batch.observe(runs, WINDOW)
            growth = np.concatenate([growth[:, going], _log_growth(record)])

    def confirm_chaos(self) -> None:
        """Follow the chaotic runs further, and mark as unresolved those whose chaos was only a long transient."""
        runs = np.flatnonzero(self.found.regime == CHAOTIC)
        runs, record = self.batch.finish(runs, CHAOS_AFTER, regimes.MAX_PERIOD + CHECK + 1)
        if record is not None:
            # Chaos passes close to a cycle now and then, but does not stay there.
            parts = record, record.during(slice(-CHECK))
            now, earlier = (Sections.of(self.system, part).gaps(regimes.MAX_PERIOD) for part in parts)
            self.found.regime[runs[(np.maximum(now, earlier) < SAME).any(0)]] = regimes.UNRESOLVED

    def _stop_settled(self, runs: Runs, record: Record, remaining: int) -> None:
        """Finish the runs whose future is known to within the tolerance."""
        batch, found, tolerance = self.batch, self.found, self.options.tolerance
        record = record.during(slice(-CHECK // 2 - 1, None))
        if not (likely := regimes.may_have_settled(self.system, record, tolerance)).any():
            return
        runs, record = runs[likely], record.of(likely)
        sections, last = Sections.of(self.system, record), record.during(-1)
        started = np.ones(len(runs), bool)
        for move in batch.period.timeline.segments.moves:
            started &= np.asarray(move.wait)[:, runs].max(0) + CHECK <= batch.run.periods[runs]
        if (faded := sections.faded(tolerance) & ~batch.imports[runs] & started).any():
            ones = np.ones(faded.sum(), int)
            found.repeat(runs[faded], last.of(faded), batch.one_period(runs[faded]), ones, remaining, EXTINCT)
        if not self.system.has_period_matrix:  # Its period map has no matrix to prove a cycle with.
            return
        gaps = sections.gaps(CHECK // 2)
        period = regimes.shortest_period(gaps)
        close = (period > 0) & (gaps[period - 1, np.arange(len(runs))] < tolerance / 3) & ~sections.empty & started
        close &= batch.forced[runs] | (period == 1)  # Without forcing, a longer cycle only happens to fit the years.
        if close.any():
            limit, cycle = self._limit(runs[close], record.of(close), period[close])
            good = regimes.is_cycle(gaps[:, close], period[close], limit, tolerance)
            chosen = np.flatnonzero(close)[good]
            found.repeat(runs[chosen], last.of(chosen), cycle.of(good), period[chosen], remaining, PERIODIC)
            found.period[runs[chosen]], found.exponent[runs[chosen]] = period[chosen], limit.log_multiplier[good]

    def _limit(self, runs: Runs, record: Record, period: Periods) -> tuple[CycleLimit, Record]:
        return self.batch.one_cycle(runs, period, record.at(-1 - period))

    def _find_cycles(
        self, runs: Runs, record: Record, sections: Sections, undecided: RunMask, *, sampled: bool
    ) -> RunMask:
        """Return which runs have reached a cycle. They are periodic only if the samples, in `record`, lie on it."""
        gaps, found = sections.gaps(regimes.MAX_PERIOD), self.found
        period, reached = regimes.shortest_period(gaps), np.zeros(len(runs), bool)
        for _ in range(2):  # Just past a doubling, the unstable cycle of half the period nearly closes too.
            tried = np.flatnonzero(undecided & ~reached & (period > 0) & (period <= regimes.MAX_PERIOD))
            if not len(tried):
                break
            if self.system.has_period_matrix:
                limit = self._limit(runs[tried], record.of(tried), period[tried])[0]
            else:
                growth = np.cumsum(_log_growth(record)[_ALIGN - WINDOW :, tried], axis=0)
                rate = np.polyfit(np.arange(len(growth)), growth, 1)[0]
                limit = CycleLimit(rate, gaps[period[tried] - 1, tried] / np.abs(np.expm1(rate * period[tried])))
            good = regimes.is_cycle(gaps[:, tried], period[tried], limit, SAME)
            reached[tried[good]], found.exponent[runs[tried[good]]] = True, limit.log_multiplier[good]
            period = np.where(reached, period, 2 * period)
        found.neutral[runs[reached]] = False
        if sampled and reached.any():
            length = np.maximum(period, 1)
            on_it = reached & (self.batch.forced[runs] | (period == 1))
            on_it &= sections.apart(0, (record.length - 1) // length * length) < 10 * SAME
            found.regime[runs[on_it]], found.period[runs[on_it]] = PERIODIC, period[on_it]
            found.describe(runs[on_it], record.of(on_it), np.arange(record.length)[::-1, None] < period[on_it])
        return reached


def _log_growth(record: Record) -> PerPeriod:
    assert record.log_growth is not None
    return record.log_growth
