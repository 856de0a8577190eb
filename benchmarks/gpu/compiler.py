"""XLA's GPU compiler on a machine without a card, and what a program that it has compiled would launch."""

import functools
import importlib.metadata
import importlib.util
import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

#: An NVIDIA A100, in the form that XLA reads.
_CARD = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  clock_rate_ghz: 1.41  core_count: 108  fpus_per_core: 64
  device_memory_size: 79050250240  memory_bandwidth: 2039000000000  l2_cache_size: 41943040
  shared_memory_per_core: 167936  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_core_limit: 2048  threads_per_block_limit: 1024  threads_per_warp: 32
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
#: Each of these instructions is at least one kernel, library call or copy on the card.
_LAUNCHES = {"fusion", "custom-call", "copy", "sort", "triangular-solve", "cholesky"}
#: The float64 instructions that an operation takes. The dear ones are rough figures for NVIDIA's library routines.
_ARITHMETIC = dict.fromkeys(("add", "subtract", "multiply", "maximum", "minimum", "floor", "ceil"), 1)
_ARITHMETIC |= dict.fromkeys(("divide", "sqrt", "rsqrt"), 10) | dict.fromkeys(
    ("exponential", "log", "log-plus-one"), 25
)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*)$", re.M)


def ensure_plugin(folder: Path | None) -> None:
    """Start this script again with JAX's CUDA plugin on its path, unless it is there already.

    The plugin is installed in a `folder` of its own, since in jaxseir's environment it would look for a card at every
    start.
    """
    if importlib.util.find_spec("jax_cuda12_plugin") or importlib.util.find_spec("jax_cuda13_plugin"):
        return
    version = importlib.metadata.version("jaxlib")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = folder or cache / f"jaxseir-gpu-compiler-{version}-{sys.implementation.cache_tag}"
    if not (folder / "jax_cuda12_plugin").is_dir():
        print(f"Installing XLA's GPU compiler in {folder}.", file=sys.stderr)
        packages = f"jax-cuda12-plugin=={version}", f"jax-cuda12-pjrt=={version}", "nvidia-cuda-nvcc-cu12"
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, *packages]
        if subprocess.run(install, check=False, stdout=sys.stderr).returncode:
            sys.exit(f'No GPU compiler for jaxlib {version} was found. Use an environment with "jax[cuda12-local]".')
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | {"PYTHONPATH": path})


def compile_for_gpu(function: Callable[..., object], arguments: list[object]) -> str:
    """Return the optimised program of `function(*arguments)`, as text."""
    import jax

    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=_on_card()) for a in map(jax.typeof, arguments)]
    return jax.jit(function, keep_unused=True).lower(*shapes).compile().as_text()


@functools.cache
def _on_card() -> object:
    import jax
    from jax.experimental import topologies

    jax.devices()  # JAX finds its plugins here.
    cards = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=_CARD).devices
    return jax.sharding.NamedSharding(jax.sharding.Mesh(cards, ("card",)), jax.sharding.PartitionSpec())


class Loop(NamedTuple):
    """A loop of a compiled program. Without a fixed `count` it waits for the host. Its trace gives its `label`."""

    label: int | None
    count: int | None
    condition: "Block"
    body: "Block"


class Block(NamedTuple):
    """What one pass through some instructions costs, apart from the `loops` among them."""

    costs: Counter[str]
    loops: list[Loop]

    def total(self, times: float, passes: dict[int, float]) -> Counter[str]:
        """Add up the costs of so many `times` through this block. `passes` has those of each labelled loop, in all."""
        costs = Counter({name: times * cost for name, cost in self.costs.items()})
        for loop in self.loops:
            if loop.count is not None:
                costs += loop.body.total(times * loop.count, passes)
            else:
                made = passes[loop.label]
                costs += loop.body.total(made, passes) + loop.condition.total(made + times, passes)
                costs["host_waits"] += made + times
        return costs

    def every_loop(self) -> Iterator[Loop]:
        for loop in self.loops:
            yield loop
            yield from loop.body.every_loop()


def read_program(text: str) -> Block:
    """Find the launches, waits, float64 operations and loops of a compiled program."""
    computations = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def named(key: str, rest: str) -> Block:
        return block(re.search(rf"{key}=%([\w.-]+)", rest)[1])

    @functools.cache
    def block(name: str) -> Block:
        costs, loops = Counter(), []
        for shape, operation, rest in _INSTRUCTION.findall(computations[name]):
            costs["launches"] += operation in _LAUNCHES
            if operation in _ARITHMETIC and shape.startswith("f64"):
                costs["operations"] += _ARITHMETIC[operation] * _size(shape)
            elif operation == "fusion":
                costs["operations"] += named("calls", rest).costs["operations"]
            elif operation in ("call", "async-start"):
                called = named("(?:to_apply|calls)", rest)
                costs, loops = costs + called.costs, loops + called.loops
            elif operation == "conditional":
                raise NotImplementedError("The passes through a branch are not counted.")
            elif operation == "while":
                count, label = re.search(r'known_trip_count":\{"n":"(\d+)', rest), re.findall(r"loop_(\d+)", rest)
                parts = named("condition", rest), named("body", rest)
                loops.append(Loop(int(label[-1]) if label else None, count and int(count[1]), *parts))
        return Block(costs, loops)

    return block(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def _size(shape: str) -> int:
    return functools.reduce(int.__mul__, map(int, re.findall(r"\d+", shape[3 : shape.index("]")])), 1)
