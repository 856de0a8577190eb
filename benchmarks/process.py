"""Time a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

CONFIGS = Path(__file__).parents[1] / "configs"


def whole_process(arguments: list[object], **environment: str) -> tuple[float, float, str]:
    """Seconds, peak memory in GB, and standard output of Python run with `arguments`."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, text=True, env=os.environ | environment
        ) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            raise SystemExit(f"{log.read()}{' '.join(command)} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1e6, output


def once_compiled(ours: Callable[[], object], theirs: Callable[[], object], rounds: int = 3) -> None:
    """Print the seconds of a call of jaxseir and of a rival's, which take turns once both have been run."""
    seconds = []
    for function in (ours, theirs) * (rounds + 1):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    own, other = seconds[2::2], seconds[3::2]
    ratio = median(a / b for a, b in zip(own, other, strict=True))
    print(f"Once compiled: jaxseir {median(own):.2f} s, the rival {median(other):.2f} s; {ratio:.2f} times as long.")


def sweep_process(scenario: str, folder: str, cache: str, *changes: str) -> tuple[float, float, str]:
    """`jaxseir sweep` of a bundled scenario, with its compilations cached in `cache`."""
    flags = [part for change in changes for part in ("--set", change)]
    arguments = ["-m", "jaxseir", "sweep", CONFIGS / f"{scenario}.toml", "--out", folder, "--overwrite", "--json"]
    return whole_process([*arguments, *flags], JAXSEIR_CACHE=cache)
