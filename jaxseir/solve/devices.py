"""Which devices do the work."""

from typing import Any

import jax

from jaxseir.errors import InputError, suggest

_CHOICES = ("auto", "cpu", "gpu", "cuda")


def find_devices(choice: str = "auto") -> list[Any]:
    """All local devices of one kind. Asking for a kind that is absent is an error, never a fallback."""
    if choice not in _CHOICES:
        raise InputError(f"device = {choice!r} is unknown. {suggest(choice, _CHOICES)}")
    try:
        return list(jax.local_devices(backend=None if choice == "auto" else choice))
    except RuntimeError:
        raise InputError(
            f"device = {choice!r}, but JAX finds no such device here. Install jaxseir's `cuda` extra on a "
            "machine with an NVIDIA GPU, or ask for auto."
        ) from None


def describe(devices: list[Any]) -> str:
    first = devices[0]
    name = first.platform if first.device_kind == first.platform else f"{first.platform} ({first.device_kind})"
    return name if len(devices) == 1 else f"{len(devices)} x {name}"
