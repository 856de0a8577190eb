"""Three ways to keep the search for thresholds for a later process: python benchmarks/programs.py

Each figure is the time from having imported the modules to having an answer, in a fresh process.
"""

import sys
import tempfile
import time
from pathlib import Path

from process import CONFIGS, whole_process


def seconds_to_answer(route: str, folder: Path) -> float:
    import jax
    import numpy as np

    import jaxseir as js
    from jaxseir.periodic import thresholds
    from jaxseir.system.lean import for_one_period
    from jaxseir.xla.efforts import options

    scenario, file = for_one_period(js.load(CONFIGS / "measles_step.toml")), folder / "exported"
    leaves, inputs = jax.tree.flatten((scenario, np.array(1e-7), np.array(np.inf)))

    def search(*leaves: np.ndarray) -> list[jax.Array]:
        return jax.tree.leaves(thresholds._search(*inputs.unflatten(leaves)))  # noqa: SLF001

    if route != "kept" and not file.exists():
        file.write_bytes(jax.export.export(jax.jit(search))(*leaves).serialize())
    if route == "export and cache":
        jax.config.update("jax_compilation_cache_dir", str(folder))
    began = time.perf_counter()
    if route == "kept":
        jax.block_until_ready(search(*leaves))
    else:
        jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))  # An exported program needs LAPACK found for it too.
        exported = jax.export.deserialize(bytearray(file.read_bytes()))
        jax.block_until_ready(jax.jit(exported.call, compiler_options=options("quick", "cpu"))(*leaves))
    return time.perf_counter() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for route in ("kept", "export", "export and cache"):
            runs = [whole_process([__file__, route, folder], JAXSEIR_CACHE=folder)[2] for _ in range(4)]
            print(f"{route:17} {sorted(map(float, runs[1:]))[1]:.2f} s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(seconds_to_answer(sys.argv[1], Path(sys.argv[2])))
    else:
        main()
