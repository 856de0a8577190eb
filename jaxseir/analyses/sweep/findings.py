"""What is known of each run of a block, as it is found out."""

import numpy as np
from jaxtyping import Bool

from jaxseir.analyses.blocks.local import Results
from jaxseir.analyses.sweep.batch import CONSERVED, Batch
from jaxseir.analyses.sweep.kernels import LaneThresholds
from jaxseir.analyses.sweep.record import Record
from jaxseir.analyses.sweep.regimes import EXTINCT, FAILED, UNRESOLVED, Periods
from jaxseir.arrays import PerRun, Runs
from jaxseir.periodic import monodromy
from jaxseir.system.layout import TINY, Layout


class Findings:
    """Each array has the runs along its last axis. Logarithms are natural, and rates are for one forcing period.

    Attributes:
        cycle_length: The years that a limit cycle takes, where nothing is forced.
        exponent: The largest Lyapunov exponent.
        neutral: Whether that exponent may be 0.
        log_trough: The logarithm of the fewest infected during the samples.
        incidence: The mean new infections in a period, and their highest rate.
        signature: The mean, least and most of the logarithm of the susceptible share on the attractor.
        logs: The logarithm of each row of each run at each sample. It alone has the samples last, as a result does.
    """

    def __init__(self, layout: Layout, samples: int, count: int) -> None:
        self.layout = layout
        self.regime, self.period = np.zeros(count, np.int8), np.zeros(count, int)
        self.exponent, self.log_trough, self.cycle_length = np.full((3, count), np.nan)
        self.incidence, self.signature = np.full((2, count), np.nan), np.full((3, count), np.nan)
        self.stopped_early, self.neutral = np.zeros((2, count), bool)
        self.logs = np.full((layout.size, count, samples), np.nan)

    def sample(self, runs: Runs, record: Record) -> None:
        """Take the samples from the first periods of a record, and describe the attractor by all of it."""
        samples = record.during(slice(self.logs.shape[-1]))
        assert samples.log_fewest is not None
        self.logs[:, runs] = samples.logs(self.layout).transpose(1, 2, 0)
        self.log_trough[runs] = samples.log_fewest.min(0)
        self.describe(runs, record, np.ones((record.length, 1), bool))

    def repeat(self, runs: Runs, before: Record, cycle: Record, period: Periods, remaining: int, regime: int) -> None:
        """Finish some runs early. Their samples repeat the `cycle` that follows `before`, with its steady growth.

        The first sample is `remaining` periods after the first of that cycle.
        """
        layout, after, run = self.layout, cycle.at(period - 1), np.arange(len(runs))
        counted, strains = 1.0 * layout.totals.counted, 1.0 * layout.strains
        growth = np.log((counted @ after.y + TINY) / (counted @ before.y + TINY))
        growth = np.where(np.abs(growth) < 1e-12, 0, growth)
        growth = np.where(counted.any(0)[:, None], counted.T @ growth, growth[0])
        with np.errstate(invalid="ignore"):
            own = np.nan_to_num(after.log_strains(layout) - before.log_strains(layout))
        falling = before.faint(layout) | (regime == EXTINCT)
        growth = np.where(strains.T @ falling > 0, strains.T @ own, growth)
        commonest = before.log_strains(layout).argmax(0)
        drift = growth[layout.strains.argmax(1)[commonest], run]

        assert cycle.log_fewest is not None
        logs, numbers = cycle.logs(layout).transpose(1, 2, 0), remaining + np.arange(self.logs.shape[-1])
        for length in np.unique(period):
            alike, (repeats, phase) = np.flatnonzero(period == length), np.divmod(numbers, length)
            self.logs[:, runs[alike]] = np.take(logs[:, alike], phase, axis=2) + growth[:, alike, None] * repeats
            fewest = cycle.log_fewest[:, alike][phase] + repeats[:, None] * drift[alike]
            self.log_trough[runs[alike]] = fewest.min(0)
        self.regime[runs], self.stopped_early[runs] = regime, True
        self.describe(runs, cycle, np.arange(cycle.length)[:, None] < period, np.exp(remaining // period * drift))

    def describe(
        self,
        runs: Runs,
        record: Record,
        within: Bool[np.ndarray, " period #run"],
        scale: PerRun | float = 1,
        per_period: PerRun | float = 1,
    ) -> None:
        """Summarise the attractor from the periods of `record` that `within` marks. `scale` multiplies incidence.

        Each period of the record is `per_period` of a forcing period.
        """
        layout, y = self.layout, record.y.swapaxes(0, 1)
        everyone = layout.total(y, layout.structure.populations[0].compartments)
        share = np.log(layout.total(y, [layout.model.susceptible]) / everyone + 1e-300)
        within = np.broadcast_to(within, share.shape)
        ends = share.min(0, where=within, initial=np.inf), share.max(0, where=within, initial=-np.inf)
        self.signature[:, runs] = share.mean(0, where=within), *ends
        if record.infections is not None and record.peak is not None:
            mean, peak = record.infections.mean(0, where=within), record.peak.max(0, where=within, initial=0)
            self.incidence[:, runs] = mean * scale / per_period, peak * scale

    def results(self, batch: Batch, thresholds: LaneThresholds) -> Results:
        """Mark the runs that failed, and return everything in the units of a result, with the runs first."""
        layout, years = self.layout, np.asarray(batch.period.length)
        # A run that fails only after its samples has still not been given a regime.
        failed = batch.failed & ~self.stopped_early & (self.regime == UNRESOLVED)
        self.regime[failed] = FAILED
        self.logs[:, failed] = np.nan
        for values in (self.exponent, self.log_trough, self.incidence):
            values[..., failed] = np.nan
        extinct = self.regime == EXTINCT
        self.exponent[extinct] = _disease_free_exponent(layout, thresholds)[extinct]

        found: Results = {
            "regime": self.regime, "period": self.period, "lyapunov": self.exponent / years,
            "log10_trough": self.log_trough / np.log(10), "stopped_early": self.stopped_early, "forcing_period": years,
            "mean_incidence": self.incidence[0] / years, "peak_incidence": self.incidence[1],
            "cycle_length": self.cycle_length, "signature": self.signature.T, "r0": np.asarray(thresholds.r0),
        }  # fmt: skip
        if thresholds.r0_sup is not None:
            found["r0_sup"] = np.asarray(thresholds.r0_sup)
        people = np.exp(self.logs)
        sections, logs = layout.unpack(people), layout.unpack(self.logs)
        sections |= {f"log10_{name}": logs[name] / np.log(10) for name in layout.model.infected}
        found |= {name: np.moveaxis(values, 0, -1) if layout.shape else values for name, values in sections.items()}
        outputs = batch.outputs(people.transpose(2, 0, 1))
        return found | {name: np.moveaxis(np.asarray(values), -1, 0) for name, values in outputs.items()}


def _disease_free_exponent(layout: Layout, thresholds: LaneThresholds) -> PerRun:
    """Return the slower of the decline of infection and the return of the uninfected to their orbit."""
    if layout.is_large:  # The second would need a matrix.
        return np.full(np.shape(thresholds.r0), np.nan)
    orbit, totals = np.asarray(thresholds.orbit).T, layout.totals.within(layout.rows(layout.uninfected_names))
    matrix, units = np.eye(orbit.shape[1]) + np.asarray(thresholds.jacobian).transpose(2, 0, 1), np.ones_like(orbit)
    with np.errstate(all="ignore"):
        neutral = monodromy.conserved(matrix, totals, units, 1.0, CONSERVED)
        own = monodromy.log_radius(monodromy.without_totals(matrix, totals, units, orbit, neutral))
    return np.maximum(np.minimum(thresholds.log_floquet_multiplier, 0), own)
