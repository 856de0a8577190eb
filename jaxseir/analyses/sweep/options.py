"""The options of `sweep`."""

from dataclasses import dataclass

from jaxseir.options import TOLERANCE, Options, PathTable, Switch, Whole, option


@dataclass(frozen=True)
class SweepOptions(Options):
    command = "sweep"

    vary: dict[str, object] = option(
        {}, PathTable(nested=True), "For each PATH, a list of values or a table of start, stop and points."
    )
    transient: int = option(400, Whole(0, 1_000_000), "The forcing periods before the first sample.")
    samples: int = option(100, Whole(1, 20_000), "The sections to keep, one for each forcing period.")
    tolerance: float = option(1e-5, TOLERANCE, "The relative error allowed in each forcing period.")
    early_stop: bool = option(True, Switch(), "Whether to stop a run once its future is known to the tolerance.")
    starts: int = option(1, Whole(1, 1000), "The initial states at each point. With more, attractors are listed.")
    seed: int = option(0, Whole(0, 2**32), "The seed of the further initial states.")
    block: int | None = option(None, Whole(1, 2**20), "The runs that are scheduled and saved together.")
    lanes: int | None = option(None, Whole(1, 2**20), "The runs that a kernel steps together.")
    periods_per_launch: int | None = option(None, Whole(32, 4096), "The forcing periods between returns to the host.")
