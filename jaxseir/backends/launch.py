"""Compile a kernel's C with NVIDIA Warp, and run it. This is the only module that imports Warp.

Warp is not safe to call from several threads at once, so every call but a wait holds one lock. Each launch on a GPU has
a stream to itself, so that the few slow runs at the end of one block go on beside the next block.
"""

import contextlib
import functools
import os
import queue
import tempfile
import threading
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxseir.errors import ComputationError, InputError, install

#: So few threads in a block spread even a few thousand lanes over all of a card's multiprocessors.
_BLOCK = 32
INSTALL = install("warp")

_lock = threading.RLock()


class Sizes(NamedTuple):
    """The numbers that a kernel is given beside its memory. The two that end in `at` are places in that memory."""

    lanes: int
    passes: int
    fixed_at: int
    fixed_lanes: int
    items_at: int
    item_lanes: int


def run_kernel(
    text: str, device: jax.Device, sizes: Sizes, fill: Callable[[np.ndarray], None], given: int, found: int
) -> np.ndarray:
    """Launch a kernel on `given` numbers, which `fill` writes, and return the `found` numbers that it writes."""
    with _lock:
        wp, kernel, place = _loaded(text, device)
    try:
        return (_on_card if place.is_cuda else _on_cpu)(wp, kernel, place, sizes, fill, (given, found))
    except RuntimeError as error:
        raise ComputationError(
            f'Warp could not run a kernel on {place.alias} ({error}). Give a smaller block, or backend = "xla".'
        ) from None


def build_for(text: str, architecture: int) -> bytes:
    """Return a kernel's machine code for a GPU of a compute capability, such as 90. It needs no card."""
    with _lock, tempfile.TemporaryDirectory() as folder:
        (path,) = _warp().compile_aot_module(_kernel(text).module, arch=architecture, module_dir=folder, use_ptx=False)
        return path.read_bytes()


Warp = Any  # Warp's own objects, which have no types unless it is installed.


def _on_cpu(
    wp: ModuleType, kernel: Warp, place: Warp, sizes: Sizes, fill: Callable[[np.ndarray], None], counts: tuple[int, int]
) -> np.ndarray:
    given, found = map(np.empty, counts)
    fill(given)
    with _lock:
        arrays = [wp.array(each, dtype=wp.float64, device=place, copy=False) for each in (given, found)]
        command = wp.launch(kernel, sizes.lanes, [*arrays, *sizes], device=place, record_cmd=True)
    command.launch()  # This is the wait, so each core can run a block of its own.
    return found


class _Workspace:
    """A stream, with the pinned and the device memory of its launches. Freeing that memory would stall a card."""

    def __init__(self, wp: ModuleType, place: Warp) -> None:
        self.wp, self.place, self.stream = wp, place, wp.Stream(place)
        self.buffers: list[tuple[Warp, Warp] | None] = [None, None]

    def with_room(self, counts: tuple[int, int]) -> list[tuple[Warp, Warp]]:
        wp, found = self.wp, []
        for i, (count, pair) in enumerate(zip(counts, self.buffers, strict=True)):
            if pair is None or pair[0].size < count:
                on_host = wp.empty(count, dtype=wp.float64, device="cpu", pinned=True)
                self.buffers[i] = pair = on_host, wp.empty(count, dtype=wp.float64, device=self.place)
                wp.synchronize_stream(self.place.stream)  # The device's own stream does the allocating.
            found.append(pair)
        return found


@functools.cache
def _idle(alias: str) -> "queue.SimpleQueue[_Workspace]":
    return queue.SimpleQueue()


def _on_card(
    wp: ModuleType, kernel: Warp, place: Warp, sizes: Sizes, fill: Callable[[np.ndarray], None], counts: tuple[int, int]
) -> np.ndarray:
    with _lock:
        idle = _idle(place.alias)
        space = _Workspace(wp, place) if idle.empty() else idle.get()
        (given, given_there), (found, found_there) = space.with_room(counts)
        inputs, outputs = given.numpy()[: counts[0]], found.numpy()[: counts[1]]
    fill(inputs)
    with _lock:
        wp.copy(given_there, given, count=counts[0], stream=space.stream)
        wp.launch(kernel, sizes.lanes, [given_there, found_there, *sizes], stream=space.stream, block_dim=_BLOCK)
        wp.copy(found, found_there, count=counts[1], stream=space.stream)
    try:
        wp.synchronize_stream(space.stream)
        return outputs.copy()
    finally:
        idle.put(space)


@functools.lru_cache(64)
def _loaded(text: str, device: jax.Device) -> tuple[ModuleType, Warp, Warp]:
    wp, kernel = _warp(), _kernel(text)
    try:
        place = wp.device_from_jax(device)
        wp.load_module(kernel.module, device=place, block_dim=_BLOCK if place.is_cuda else 1)
    except Exception as error:  # Warp raises the base class where its compiler fails.
        raise ComputationError(
            f'Warp could not build a kernel for {device} ({error}). Check the driver, or give backend = "xla".'
        ) from None
    return wp, kernel, place


@functools.lru_cache(64)
def _kernel(text: str) -> Warp:
    wp = _warp()
    Memory, Whole = wp.array(dtype=wp.float64), wp.int64

    @wp.func_native(text)
    def one_lane(
        given: Memory, found: Memory, thread: int, lanes: Whole, passes: Whole,  # type: ignore[valid-type]
        fixed_at: Whole, fixed_lanes: Whole, items_at: Whole, item_lanes: Whole,  # type: ignore[valid-type]
    ) -> None: ...  # fmt: skip

    @wp.kernel(module="unique", enable_backward=False)
    def every_lane(
        given: Memory, found: Memory, lanes: Whole, passes: Whole,  # type: ignore[valid-type]
        fixed_at: Whole, fixed_lanes: Whole, items_at: Whole, item_lanes: Whole,  # type: ignore[valid-type]
    ) -> None:  # fmt: skip
        one_lane(given, found, wp.tid(), lanes, passes, fixed_at, fixed_lanes, items_at, item_lanes)

    return every_lane


@functools.cache
def _warp() -> ModuleType:
    try:
        import warp
    except ImportError:
        raise InputError(f'backend = "warp" needs NVIDIA Warp. {INSTALL}') from None
    if warp.config.log_level == warp.LOG_INFO:  # Unless a user has asked for more, it announces each kernel.
        warp.config.log_level = warp.LOG_WARNING
    with _without_warning_of_no_driver():
        warp.init()
    return warp


@contextlib.contextmanager
def _without_warning_of_no_driver() -> Iterator[None]:
    """Warp's C library writes to the standard error that it has found no driver, which is no news on a CPU."""
    if jax.default_backend() != "cpu":
        yield
        return
    with open(os.devnull, "w") as nowhere:
        error = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(error, 2)
            os.close(error)
