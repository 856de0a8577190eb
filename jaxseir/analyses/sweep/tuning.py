"""How a sweep is cut up, and whether it is wide enough for a GPU. This changes speed and memory, and no regime."""

import math
from dataclasses import dataclass

from jaxseir.analyses.sweep.classify import WINDOW
from jaxseir.analyses.sweep.grid import Grid
from jaxseir.analyses.sweep.launch import CHECK
from jaxseir.analyses.sweep.options import SweepOptions
from jaxseir.scenario.limits import has_implicit_solver
from jaxseir.system.system import System, ring_size
from jaxseir.xla import MOST_FUSED_ROWS, tuned_for_gpu
from jaxseir.xla.lanes import cpu_lanes

#: The rows of all runs in a block, if they last so many periods. A core takes a few seconds, which a kill loses.
_BLOCK_ROWS, _USUAL_PERIODS = 2048 * 4, 500
#: As runs settle, those that are left in a block of this size still fill a CPU's lanes.
_LARGEST_BLOCK = 2048
#: A row costs this many times more if the model is too large to fuse, if it has a delay, and if it is stiff.
_UNFUSED_COST, _DELAY_COST, _IMPLICIT_COST = 4, 10, 100
#: With the coarse runs beside the fine ones, so many lanes fill a large card. Its blocks are larger by the factor.
_GPU_LANES, _GPU_FACTOR = 8192, 8
#: The values in a block's record of the samples, or in its history of a delay, which bounds working memory.
_BLOCK_VALUES = 8_000_000
#: Up to so many rounds of blocks, their size is chosen so that every place ends at once.
_FEW_ROUNDS = 4


@dataclass(frozen=True)
class Tuning:
    """The runs that are saved together and stepped together, the periods between checks, and the back end."""

    block: int
    lanes: int
    periods_per_launch: int = CHECK
    backend: str = "xla"

    @classmethod
    def of(cls, grid: Grid, options: SweepOptions, platform: str, places: int, backend: str = "xla") -> "Tuning":
        """Cut the work up as the options ask, and otherwise as suits so many cores or cards of a platform."""
        rows, ring = System.of(grid.scenario).size, max(ring_size(each) for each, _ in grid.variants())
        share, observed = math.ceil(grid.size / places), max(options.samples, WINDOW)
        implicit = has_implicit_solver(grid.scenario)
        cost = rows * (_DELAY_COST if ring else _UNFUSED_COST if rows > MOST_FUSED_ROWS else 1)
        cost *= _IMPLICIT_COST if implicit else 1
        fits = max(_BLOCK_VALUES // (observed * rows + 20 * ring * System.of(grid.scenario).groups), 1)
        # A longer run costs less than in proportion if it may stop early, and a small block would leave lanes empty.
        longer = ((options.transient + observed) / _USUAL_PERIODS) ** (0.5 if options.early_stop else 1)
        most, width = min(int(_BLOCK_ROWS / (cost * longer)), _LARGEST_BLOCK, fits), cpu_lanes(rows, implicit=implicit)
        if tuned_for_gpu(platform):
            width = min(2 ** max(share - 1, 1).bit_length(), _GPU_LANES, _GPU_FACTOR * fits)
            most = _GPU_FACTOR * most
        width = options.lanes or width
        rounds = math.ceil(share / max(most, width))
        block = max(math.ceil(share / rounds) if rounds <= _FEW_ROUNDS else most, width)
        return cls(options.block or block, width, options.periods_per_launch or CHECK, backend)


def gpu_width(grid: Grid) -> int:
    """Count the runs times rows that a GPU could step together. It cannot do so for a delay without waiting."""
    return 0 if ring_size(grid.scenario) else grid.size * min(System.of(grid.scenario).size, MOST_FUSED_ROWS)
