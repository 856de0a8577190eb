"""`lax.scan` over a function of lanes, as one launch in which each lane has a thread."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxseir.backends.launch import Sizes, run_kernel
from jaxseir.backends.scalars import Code, c_type
from jaxseir.backends.translate import Trace, assign, cells, evaluate, variables
from jaxseir.xla import KeptTraces

#: The type in which memory holds each kind of number. All take eight bytes.
_STORED = {"f": np.float64, "i": np.int64, "b": np.int64, "u": np.uint64}
#: Memory has a row for each number of a lane. `launch` names the values that these read.
_PROLOGUE = """
#ifdef __clang__
#pragma clang diagnostic ignored "-Weverything"
#endif
const long long lane = ((const long long*)given.data)[thread];
const double* first = given.data + lanes + lane;
const double* fixed = given.data + fixed_at + (fixed_lanes > 1 ? lane : 0);
const double* item = given.data + items_at + (item_lanes > 1 ? lane : 0);
double* last = found.data + lane;
"""


class Source(NamedTuple):
    """The body of a kernel in C, and the shape and type of each array that one pass returns for one lane."""

    text: str
    results: list[jax.ShapeDtypeStruct]


class Scan:
    """Repeats `step(*static, carry, fixed, item)`, which returns the next carry and a record.

    Every array has its lanes along the last axis, and the step must keep them apart. An array of `fixed` or `items` may
    have one lane that all share. The step is traced for one lane, so one kernel serves any number of lanes and passes.
    """

    def __init__(self, step: Callable[..., tuple[PyTree, PyTree]], static: tuple[object, ...]) -> None:
        self._static, self._traces = static, _traces_of(step, len(static))

    def source(self, carry: PyTree, fixed: PyTree, items: PyTree = None) -> tuple[Source, jax.tree_util.PyTreeDef]:
        """Translate the step for arrays like these, and return the structure of its results too.

        Raises:
            CannotTranslateError: The step cannot be one kernel.
        """

        def of_one_lane(array: np.ndarray, first_axis: int = 0) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*array.shape[first_axis:-1], 1), array.dtype)

        shapes = *jax.tree.map(of_one_lane, (carry, fixed)), jax.tree.map(lambda each: of_one_lane(each, 1), items)
        return self._traces(lambda trace: _source(trace, *map(jax.tree.leaves, shapes)), *self._static, *shapes)

    def __call__(
        self,
        device: jax.Device,
        carry: PyTree,
        fixed: PyTree,
        items: PyTree = None,
        *,
        passes: int = 1,
        order: Int[np.ndarray, " lane"] | None = None,
    ) -> tuple[PyTree, PyTree]:
        """Return the last carry, and the records of all `passes` along a first axis, as NumPy arrays.

        Each pass reads one of the `items`, along their first axis. Threads take the lanes in this `order`, and
        neighbours wait for the slowest among them.
        """
        source, structure = self.source(carry, fixed, items)
        carried, constant, each = groups = [jax.tree.leaves(tree) for tree in (carry, fixed, items)]
        widths = [max((array.shape[-1] for array in group), default=1) for group in groups]
        lanes, (_, fixed_lanes, item_lanes) = max(widths), widths
        of_items = passes, _count(each, 1), item_lanes
        shapes = [lanes], (_count(carried), lanes), (_count(constant), fixed_lanes), of_items
        ends = np.cumsum(list(map(math.prod, shapes))).tolist()

        def fill(memory: np.ndarray) -> None:
            lanes_of_threads, *tables = map(np.reshape, np.split(memory, ends[:-1]), shapes)
            lanes_of_threads.view(np.int64)[:] = np.arange(lanes) if order is None else order
            for table, group in zip(tables, groups, strict=True):
                for view, array in zip(_views(table, group, table.ndim - 2), group, strict=True):
                    view[...] = array

        kept, recorded = source.results[: len(carried)], source.results[len(carried) :]
        sizes = Sizes(lanes, passes, ends[1], fixed_lanes, ends[2], item_lanes)
        found = run_kernel(
            source.text, device, sizes, fill, ends[-1], (_count(kept) + passes * _count(recorded)) * lanes
        )
        last, records = np.split(found.reshape(-1, lanes), [_count(kept)])
        views = _views(last, kept) + _views(records.reshape(passes, _count(recorded), lanes), recorded)
        return structure.unflatten([v.astype(a.dtype, copy=False) for v, a in zip(views, source.results, strict=True)])


def scan(step: Callable[..., tuple[PyTree, PyTree]], *static: object) -> Scan:
    """Return the `Scan` of a step whose first arguments are not traced."""
    return Scan(step, static)


@functools.cache
def _traces_of(step: Callable[..., object], static: int) -> KeptTraces[Source]:
    return KeptTraces(step, tuple(range(static)))


def _count(arrays: Sequence[np.ndarray | jax.ShapeDtypeStruct], first_axis: int = 0) -> int:
    """Count the numbers of one lane."""
    return sum(math.prod(array.shape[first_axis:-1]) for array in arrays)


def _views(
    table: np.ndarray, arrays: Sequence[np.ndarray | jax.ShapeDtypeStruct], first_axis: int = 0
) -> list[np.ndarray]:
    """Return the part of a table that holds each of some arrays. Its last two axes are the rows and the lanes."""
    views, first = [], 0
    for array in arrays:
        rows = table[..., first : (first := first + _count([array], first_axis)), :]
        shape = *table.shape[:-2], *array.shape[first_axis:-1], table.shape[-1]
        views.append(rows.view(_STORED[array.dtype.kind]).reshape(shape))
    return views


def _source(trace: Trace, carry: list[Trace], fixed: list[Trace], items: list[Trace]) -> Source:
    code = Code()

    def in_memory(pointer: str, stride: str, shapes: Sequence[Trace], *, read: bool = True) -> list[np.ndarray]:
        found = []
        for number, array in enumerate(shapes):
            cell = f"(({c_type(np.dtype(_STORED[array.dtype.kind]))}*){pointer})[{{}} * {stride}]"
            text = f"(({c_type(array.dtype)}){cell})" if read else cell
            found.append(cells(text, _count(shapes[:number]), array.shape, array.dtype))
        return found

    results = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in trace.out_avals]
    recorded, state = results[len(carry) :], variables(code, in_memory("first", "lanes", carry))
    assert results[: len(carry)] == carry, "The step must return a carry like the one that it is given."
    code.write(f"double* record = last + {_count(carry)} * lanes;")
    advance = f"pass++, item += {_count(items)} * item_lanes, record += {_count(recorded)} * lanes"
    with code.block(f"for (long long pass = 0; pass < passes; {advance})"):
        inputs = state + in_memory("fixed", "fixed_lanes", fixed) + in_memory("item", "item_lanes", items)
        after = evaluate(code, trace, inputs)
        assign(code, in_memory("record", "lanes", recorded, read=False), after[len(carry) :])
        assign(code, state, after[: len(carry)])
    assign(code, in_memory("last", "lanes", carry, read=False), state)
    return Source(_PROLOGUE + "\n".join(code.lines), results)
