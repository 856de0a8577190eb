"""Run the kernels on any number of runs, a fixed number of lanes at a time."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxseir.arrays import Runs, Tree
from jaxseir.backends import Scan
from jaxseir.xla import FEW_BATCHES, CachedJit, Effort, find_devices, jitted, tuned_for_gpu
from jaxseir.xla.lanes import cpu_lanes

Outputs = TypeVar("Outputs")

#: Periods between checks for a settled orbit.
CHECK = 32
#: The launches that may be unfinished while the next is made ready. They keep the device busy meanwhile.
_IN_FLIGHT = 2
#: A GPU hands runs to the CPU only if its batch is this many times wider. So a small sweep stays on the GPU.
_MOSTLY_IDLE = 8


class Stopped(Exception):
    """The sweep was interrupted."""


def take(tree: Tree, chosen: Runs | slice | int) -> Tree:
    """Pick some runs from every array of a pytree."""
    if isinstance(chosen, np.ndarray):  # Indexing would be slower, and would leave the runs apart in memory.
        return jax.tree.map(lambda a: np.take(a, chosen, axis=-1), tree)
    return jax.tree.map(lambda a: a[..., chosen], tree)


def put(tree: Tree, chosen: Runs, values: Tree) -> None:
    """Overwrite some runs in every array of a pytree."""
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[..., chosen] = part


_first_calls: dict[object, threading.Lock] = {}


class Call(NamedTuple, Generic[Outputs]):
    """`kernel(*static, *arguments(runs))`, compiled with this `effort`."""

    kernel: Callable[..., Outputs]
    static: tuple[object, ...]
    arguments: Callable[[Runs], tuple[object, ...]]
    effort: Effort


@dataclass(frozen=True)
class Launcher:
    """Calls kernels on one device, `width` lanes at a time, until it is told to `stop`.

    A GPU's kernels take their steps `in_chunks`. A GPU takes as long over a few runs as over thousands, so `for_few`
    is a launcher on the CPU. With Warp, all runs are stepped in one launch on the device `for_warp`, and XLA does the
    rest on the CPU.
    """

    device: jax.Device
    width: int
    stop: threading.Event
    in_chunks: bool = False
    for_few: "Launcher | None" = None
    for_warp: jax.Device | None = None

    @classmethod
    def on(cls, device: jax.Device, width: int, stop: threading.Event, rows: int, backend: str = "xla") -> "Launcher":
        """Return the launcher that suits a device, for a model whose state has so many `rows`."""
        if backend == "warp":
            return cls(find_devices()[0], cpu_lanes(rows), stop, for_warp=device)
        if not tuned_for_gpu(device.platform):
            return cls(device, width, stop)
        on_cpu = cls(find_devices()[0], cpu_lanes(rows), stop)
        return cls(device, width, stop, True, on_cpu if width >= _MOSTLY_IDLE * on_cpu.width else None)

    def suited_to(self, runs: int) -> "Launcher":
        """Return the launcher that is quicker for so many runs."""
        return self.for_few if self.for_few and runs <= FEW_BATCHES * self.for_few.width else self

    def __call__(self, call: Call[Outputs], runs: Runs) -> Outputs:
        """Make a call for all of `runs`, and return NumPy arrays.

        A short batch is padded, so that a run meets the same machine code alone as in company: chaos would
        magnify a difference in the last bit.
        """
        parts: list[Outputs] = []
        for begin in range(0, len(runs), self.width):
            if self.stop.is_set():
                raise Stopped
            chosen = runs[begin : begin + self.width]
            inputs = call.arguments(np.pad(chosen, (0, self.width - len(chosen)), mode="edge"))
            # Threads that need the same kernel wait for one compilation.
            first_call = _first_calls.setdefault((call.kernel, hash(call.static), self.device), threading.Lock())
            with jax.default_device(self.device), first_call:
                parts.append(self._compiled(call)(*call.static, *inputs))
            if len(parts) > _IN_FLIGHT:
                parts[-1 - _IN_FLIGHT] = jax.tree.map(np.asarray, parts[-1 - _IN_FLIGHT])
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., : len(runs)], *parts)

    def scan(
        self, kernel: Scan, carry: Tree, fixed: PyTree, passes: int = 1, order: Runs | None = None
    ) -> tuple[Tree, Any]:
        """Run a scan of all its lanes as one kernel."""
        if self.stop.is_set():
            raise Stopped
        return kernel(self.for_warp, carry, fixed, passes=passes, order=order)

    def prepare(self, call: Call) -> None:
        """Begin to compile the kernel of a call that is to come."""
        with jax.default_device(self.device):
            self._compiled(call).prepare(*call.static, *call.arguments(np.zeros(self.width, int)))

    def _compiled(self, call: Call[Outputs]) -> CachedJit[Outputs]:
        return jitted(call.kernel, tuple(range(len(call.static))), call.effort)
