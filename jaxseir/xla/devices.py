"""Which devices do the work."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxseir.errors import InputError, suggest

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHOICES = ("auto", "cpu", "gpu", "cuda")
_nesting = threading.local()


def find_devices(choice: str = "auto") -> list[jax.Device]:
    """Return all local devices of one kind. Asking for a kind that is absent is an error, never a fallback."""
    if choice not in _CHOICES:
        raise InputError(f"device = {choice!r} is unknown. {suggest(choice, _CHOICES)}")
    try:
        return list(jax.local_devices(backend=None if choice == "auto" else choice))
    except RuntimeError:
        raise InputError(
            f"device = {choice!r}, but JAX finds no such device here. Install jaxseir's `cuda` extra on a "
            "machine with an NVIDIA GPU, or ask for auto."
        ) from None


def describe_devices(devices: list[jax.Device]) -> str:
    """Name devices of one kind, for a summary."""
    first = devices[0]
    name = first.platform if first.device_kind == first.platform else f"{first.platform} ({first.device_kind})"
    return name if len(devices) == 1 else f"{len(devices)} x {name}"


def cores() -> int:
    """Count the cores that this process may use. XLA keeps a loop to one, so each needs a thread of its own."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map a function that calls compiled kernels, in threads that keep the caller's device and NumPy settings."""
    if len(items) < 2 or cores() < 2:
        return list(map(function, items))
    device, errors, depth = jax.config.values["jax_default_device"], np.geterr(), getattr(_nesting, "depth", 0)

    def in_thread(item: Item) -> Result:
        _nesting.depth = depth + 1
        with jax.default_device(device), np.errstate(**errors):
            return function(item)

    return list(_pool(os.getpid(), depth).map(in_thread, items))


@functools.cache
def _pool(process: int, depth: int) -> ThreadPoolExecutor:
    """Starting a thread takes as long as a short kernel, so they are kept. A nested map needs its own."""
    return ThreadPoolExecutor(cores(), "core")
