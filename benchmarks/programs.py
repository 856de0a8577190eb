"""Each command run again, with its programs kept as machine code and through `jax.export` with JAX's own cache.

    python benchmarks/programs.py [COMMAND ...]

Both routes find a program by the same key, and load it in the background. So neither traces anything. The
figures are the processor time of that work alone, since a whole process varies by more than they differ.

From an empty cache, `jax.export` adds up to 0.3 s to a command's first run, and up to 0.15 s to a later one.
"""

# ruff: noqa: SLF001 (the other route takes the place of one private method)

import atexit
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from process import whole_process
from startup import SMALL

ROUNDS = 2


def through_export(folder: Path) -> None:
    """Make jaxseir keep its programs in this folder as `jax.export` writes them."""
    import jax

    from jaxseir.xla import compiling, efforts, programs, traces

    class Exported(programs.CachedJit):
        def _find(self, call, describe, description, afresh):  # noqa: ANN001, ANN202
            shapes = [jax.typeof(leaf) for leaf in call.leaves]
            key = f"{self._effort} {shapes} {describe((self._function, self._static))} {description}"
            file = folder / hashlib.sha256(key.encode()).hexdigest()
            if not file.exists():
                flat, outputs = traces.flattened(self._function, self._static, call)
                with jax.numpy_rank_promotion("allow"):
                    content = jax.export.export(jax.jit(flat, keep_unused=True))(*call.leaves).serialize()
                with file.open("wb") as stream:
                    named = {id(model): text for text, model in describe.models.items()}
                    type("Pickler", (pickle.Pickler,), {"persistent_id": lambda _, value: named.get(id(value))})(
                        stream
                    ).dump((bytes(content), outputs[0].unflatten(range(outputs[0].num_leaves))))
            with file.open("rb") as stream:
                reader = type("Unpickler", (pickle.Unpickler,), {"persistent_load": lambda _, t: describe.models[t]})
                content, example = reader(stream).load()
            programs._start_lapack()
            function = jax.export.deserialize(bytearray(content)).call
            lowered = jax.jit(function, compiler_options=efforts.options(self._effort, "cpu")).lower(*call.leaves)
            return self._compiled(lowered, jax.tree.structure(example), None)

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compiling.kept = functools.cache(Exported)


def count_seconds() -> None:
    """Print, at the end, the processor time of finding programs, and that of loading or compiling them."""
    from jaxseir.xla import background, programs

    finding, loading = list[float](), list[float]()

    def counted(function: Callable[..., object], seconds: list[float]) -> Callable[..., object]:
        def wrapped(*arguments: object, **keywords: object) -> object:
            began, result = time.thread_time(), function(*arguments, **keywords)
            seconds.append(time.thread_time() - began)
            return result

        return wrapped

    begin = background.begin
    background.begin = lambda work: begin(counted(work, loading))
    programs.CachedJit._program = counted(programs.CachedJit._program, finding)
    atexit.register(lambda: print(f"\n{sum(finding)} {sum(loading)}", flush=True))


def first_and_again(command: str, file: Path, route: str) -> tuple[float, float]:
    """Return the seconds of a first run, without the compiling that both routes share, and those of a second."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [__file__, command, file, "--out", Path(folder, "out"), "--overwrite"]
        first, again = (whole_process(arguments, JAXSEIR_CACHE=folder, ROUTE=route)[2].split()[-2:] for _ in range(2))
    return float(first[0]), sum(map(float, again))


def main() -> None:
    print("| command | `jax.export` adds to a first run, s | and to a later one, s |\n|---|---|---|")
    for command, file in SMALL:
        if command in (sys.argv[1:] or [command]):
            rounds = [[first_and_again(command, file, route) for route in ("kept", "export")] for _ in range(ROUNDS)]
            first, again = np.median(np.diff(rounds, axis=1)[:, 0], axis=0)
            print(f"| `{command}` | {first:.2f} | {again:.2f} |", flush=True)


if __name__ == "__main__":
    if "ROUTE" not in os.environ:
        main()
    else:
        from jaxseir.cli import main as command_line

        if os.environ["ROUTE"] == "export":
            through_export(Path(os.environ["JAXSEIR_CACHE"]))
        count_seconds()
        sys.exit(command_line())
