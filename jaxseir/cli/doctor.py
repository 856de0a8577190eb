"""`jaxseir doctor`."""

import platform
from importlib import metadata
from typing import TYPE_CHECKING

from jaxseir import __version__
from jaxseir.cli.progress import progress
from jaxseir.errors import ComputationError
from jaxseir.startup import LIBRARY_OPTION
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import jax

_PACKAGES = ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "diffrax", "optax", "numpy", "distributed")


def doctor(*, json: bool = False) -> None:
    """Check the installation, and this machine's numbers.

    It shows the versions, the devices and the cache, and then tests each device's accuracy and speed.

    Args:
        json: Print only the report's JSON.
    """
    import jax

    from jaxseir.analyses.sweep.device_check import RUNS
    from jaxseir.io.results import as_json
    from jaxseir.xla import cores, describe_cache, find_devices, is_compiling, keep_compilations, start_devices

    trouble, cache = start_devices(), describe_cache()
    keep_compilations()
    devices = list(dict.fromkeys([*find_devices(), *jax.local_devices()]))
    versions = {"jaxseir": __version__, "python": platform.python_version()} | _installed()
    if not json:
        print("Versions:", ", ".join(f"{name} {version}" for name, version in versions.items()))
        print(f"Cores: {cores()}\nCache: {cache}")
        if trouble or all(device.platform == "cpu" for device in devices):
            print(f"GPU: none started. JAX says: {trouble}" if trouble else "GPU: JAX finds none.")
        print(f"A sweep of {RUNS:,} runs on each device, the CPU using one core:", flush=True)
    with progress("doctor", is_compiling):
        checks = _checks(devices)
    if json:
        report = {"versions": versions, "cores": cores(), "cache": cache, "gpu_trouble": trouble or None}
        print(as_json({"command": "doctor", **report, "devices": checks}), end="")
    else:
        print(*map(_describe, checks), sep="\n")
    if failed := [each["device"] for each in checks if not each["ok"]]:
        raise ComputationError(f"{', '.join(failed)} failed the check. Use another device, or another release of JAX.")


def _installed() -> dict[str, str]:
    return {name: each.version for name in _PACKAGES for each in metadata.distributions(name=name)}


def _checks(devices: "list[jax.Device]") -> list[Summary]:
    """Check each device against closed forms, and against the first."""
    from jaxseir.analyses.sweep.device_check import AGREEMENT, check, sums_are_right

    rows, first = list[Summary](), None
    for device in devices:
        row: Summary = {"device": f"{device.platform}:{device.id}", "kind": device.device_kind}
        try:
            found, row["sums_ok"] = check(device), sums_are_right(device)
        except RuntimeError as error:  # XLA's errors are of this kind.
            rows.append(row | {"ok": False, "failure": str(error)})
            continue
        first = first or found
        row |= {"seconds": found.seconds, "first_seconds": found.first_seconds, "error": found.error}
        if found is not first:
            row |= {"difference": found.difference(first), "speed": first.seconds / found.seconds}
        rows.append(row | {"ok": row["sums_ok"] and max(found.error, row.get("difference", 0)) <= AGREEMENT})
    return rows


def _describe(row: Summary) -> str:
    name = f"  {row['device']}" + (f" ({row['kind']})" if row["kind"] != "cpu" else "")
    if "failure" in row:
        return f"{name}: FAILED. JAX says: {row['failure']}"
    text = (
        f"{name}: {'ok' if row['ok'] else 'WRONG'}. {row['seconds']:.1f} s, or {row['first_seconds']:.1f} s the first "
        f"time. Within {row['error']:.0e} of the answers that are known exactly"
    )
    if "speed" in row:
        text += f", and {row['difference']:.0e} of the first device, at {row['speed']:.1f} times its speed"
    if row["sums_ok"]:
        return f"{text}. Large sums are right."
    return f"{text}. Large sums under your own jax.jit are WRONG: take any {LIBRARY_OPTION} out of XLA_FLAGS."
