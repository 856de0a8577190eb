"""Run jaxseir's GPU path on the CPU, and add up what each call would cost on a card."""

import contextlib
import functools
import os
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from unittest import mock

import jax
import numpy as np
from gpu import compiler, passes

from jaxseir.analyses.fit.likelihood import Likelihood
from jaxseir.analyses.sweep import kernels
from jaxseir.xla import compiling, efforts, programs


class _Kernel:
    """One function at one set of shapes, compiled for the card, and for the CPU with its loops counted."""

    def __init__(self, flat: Callable[..., object], leaves: list[object], effort: efforts.Effort) -> None:
        with jax.numpy_rank_promotion("allow"):
            traced, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        self.outputs = jax.tree.structure(shapes)
        self.on_card = compiler.read_program(compiler.compile_for_gpu(passes.labelled(traced), leaves))
        self.on_cpu = jax.jit(passes.counting(traced), compiler_options=efforts.options(effort, "cpu"))


_kernels: dict[Hashable, _Kernel] = {}


class Counted:
    """Stands in for one of jaxseir's compiled functions, and enters each call in `costs`."""

    def __init__(
        self,
        costs: Counter[str],
        function: Callable[..., object],
        static: tuple[int, ...] = (),
        effort: efforts.Effort = "full",
        platform: str = "cpu",
    ) -> None:
        self.costs, self.function, self.static, self.effort = costs, function, static, effort

    def prepare(self, *arguments: object) -> None:
        return None

    def __call__(self, *arguments: object) -> object:
        began = time.perf_counter()
        result = self._on_cpu(arguments) if self._is_left_to_cpu(arguments) else self._on_card(arguments)
        self.costs["seconds_in_calls"] += time.perf_counter() - began
        return result

    def _is_left_to_cpu(self, arguments: tuple[object, ...]) -> bool:
        """A sweep and a fit leave batches of a few lanes to the CPU, whose kernels take no chunks."""
        if self.function is kernels.advance:
            return not arguments[2]
        return any(
            isinstance(each, Likelihood) and getattr(each.runs[0].control, "chunk", None) == 0 for each in arguments
        )

    def _on_cpu(self, arguments: tuple[object, ...]) -> object:
        kernel = _for_cpu(self.function, self.static, self.effort, "cpu")
        jax.block_until_ready(kernel(*arguments))  # The first call may compile.
        began = time.perf_counter()
        result = jax.block_until_ready(kernel(*arguments))
        self.costs["cpu_kernel_seconds"] += time.perf_counter() - began
        return result

    def _on_card(self, arguments: tuple[object, ...]) -> object:
        fixed = {i: arguments[i] for i in self.static}
        leaves, inputs = jax.tree.flatten([None if i in fixed else each for i, each in enumerate(arguments)])

        def flat(*leaves: object) -> object:
            return self.function(*(fixed.get(i, each) for i, each in enumerate(inputs.unflatten(leaves))))

        key = self.function, *fixed.values(), inputs, *map(jax.typeof, leaves)
        if key not in _kernels:
            _kernels[key] = _Kernel(flat, leaves, self.effort)
        results, made = _kernels[key].on_cpu(*leaves)
        copied = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)] + results
        self.costs.update(_kernels[key].on_card.total(1, dict(enumerate(np.asarray(made).tolist()))))
        # Each copy to or from the card counts as a launch, and the host waits for the results.
        self.costs.update(launches=len(copied), host_waits=1, bytes=sum(np.asarray(each).nbytes for each in copied))
        return _kernels[key].outputs.unflatten(results)


_for_cpu = functools.cache(programs.CachedJit)


@contextlib.contextmanager
def counting() -> Iterator[Counter[str]]:
    """Count all of jaxseir's calls within the context. They keep to one thread, so that the host's time is known."""
    costs, cores, began = Counter(), os.sched_getaffinity(0), time.perf_counter()
    with (
        mock.patch.object(compiling, "kept", functools.partial(Counted, costs)),
        mock.patch.object(os, "sched_getaffinity", lambda _: {min(cores)}),
    ):
        yield costs
    outside = time.perf_counter() - began - costs.pop("seconds_in_calls")
    costs["host_seconds"] = outside + costs.pop("cpu_kernel_seconds", 0)
