"""Replay a traced function as arithmetic on rows of lanes, with every other axis unrolled.

An array becomes a NumPy array of objects, in which the lanes' axis has length 1. Each object is a row of lanes, or a
scalar that all lanes share. NumPy then does the slicing, stacking and summing while tracing, and none is left for XLA.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxseir.arrays import Value, traced
from jaxseir.xla.elementary import log, log1p, power, read_once

CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_WRITTEN_OUT: dict[str, Callable[..., Array]] = {"log": log, "log1p": log1p, "pow": power}
TRANSCENDENTAL = {"exp", "exp2", "expm1", "logistic", "tanh", *_WRITTEN_OUT}
#: XLA ends a loop at one of these if its result has two readers. Others, such as sin, would not be vectorised.
_COSTLY = {"div", "integer_pow", "rsqrt", "sqrt"} | TRANSCENDENTAL
_CHEAP = {
    "abs", "add", "add_any", "and", "clamp", "convert_element_type", "copy", "eq", "floor", "ge", "gt", "le", "lt",
    "max", "min", "mul", "ne", "neg", "not", "or", "round", "select_n", "sign", "square", "stop_gradient", "sub",
}  # fmt: skip


class CannotUnrollError(Exception):
    """The function mixes lanes, or does more than arithmetic."""


@dataclass(frozen=True)
class Unroller:
    """Any axis of length `width` is taken for the lanes. That is safe, since no operation may mix its members."""

    width: int

    def shape(self, true: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the array of rows that stands for an array of the shape `true`."""
        if true.count(self.width) > 1 or self.width == 1 or 0 in true:
            raise CannotUnrollError
        return tuple(1 if length == self.width else length for length in true)

    def split(self, value: Value) -> np.ndarray:
        """Take an array apart into its rows of lanes."""
        true = jnp.shape(value)
        rows = np.empty(self.shape(true), object)
        for index in np.ndindex(rows.shape):
            chosen = tuple(slice(None) if length == self.width else i for i, length in zip(index, true, strict=True))
            rows[index] = value if true in ((), (self.width,)) else value[chosen]
        return rows

    def replay(self, closed: core.ClosedJaxpr, arguments: list[np.ndarray]) -> list[np.ndarray]:
        """Evaluate a traced function on arrays of rows."""
        jaxpr = closed.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(self.split, closed.consts), *arguments], strict=True))

        def read(variables: Sequence[core.Var | core.Literal]) -> list[np.ndarray]:
            return [self.split(var.val) if isinstance(var, core.Literal) else known[var] for var in variables]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, read(equation.invars)
            if name in CALLS:
                outputs = self.replay(equation.params[CALLS[name]], inputs)
            elif name in _CHEAP | _COSTLY:
                outputs = [_each(functools.partial(_arithmetic, equation), *inputs)]
            else:
                outputs = self._rearrange(equation, inputs)
            if [rows.shape for rows in outputs] != [self.shape(_type_of(var).shape) for var in equation.outvars]:
                raise CannotUnrollError
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    def _rearrange(self, equation: core.JaxprEqn, inputs: list[np.ndarray]) -> list[np.ndarray]:
        p, shapes = equation.params, [_type_of(var).shape for var in equation.invars]
        result, x = _type_of(equation.outvars[0]), inputs[0] if inputs else np.empty(0)

        def apart(axes: Sequence[int], *shapes: tuple[int, ...]) -> Sequence[int]:
            if any(shape[axis] == self.width for shape in shapes for axis in axes):
                raise CannotUnrollError
            return axes

        match equation.primitive.name:
            case "iota":
                apart([p["dimension"]], result.shape)
                return [self.split(np.indices(self.shape(result.shape), result.dtype)[p["dimension"]])]
            case "broadcast_in_dim":
                missing = tuple(axis for axis in range(result.ndim) if axis not in p["broadcast_dimensions"])
                return [np.broadcast_to(np.expand_dims(x, missing), self.shape(result.shape))]
            case "slice":
                cuts = list(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
                if self.width in shapes[0] and result.shape[axis := shapes[0].index(self.width)] == 1:
                    lane, cuts[axis] = cuts[axis].start, slice(None)
                    return [_each(lambda row: row[lane] if jnp.ndim(row) else row, x[tuple(cuts)])]
                return [x[tuple(cuts)] if cuts else x]
            case "squeeze":
                return [x.squeeze(p["dimensions"])]
            case "transpose":
                return [x.transpose(p["permutation"])]
            case "concatenate":
                return [np.concatenate(inputs, apart([p["dimension"]], *shapes)[0])]
            case "stack":
                return [np.stack(inputs, p["axis"])]
            case "unstack":
                return [
                    x.take([i], apart([p["axis"]], *shapes)[0]).squeeze(p["axis"]) for i in range(x.shape[p["axis"]])
                ]
            case "reduce_sum":
                return [_sum(x, apart(p["axes"], *shapes))]
            case "dot_general":
                (left, right), batch = p["dimension_numbers"]
                return [_dot(x, inputs[1], (apart(left, shapes[0]), right), batch)]
        raise CannotUnrollError


def _type_of(variable: core.Var | core.Literal) -> jax.core.ShapedArray:
    if not isinstance(variable.aval, jax.core.ShapedArray):
        raise CannotUnrollError
    return variable.aval


def _each(function: Callable[..., Value], *arrays: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*arrays)
    results = np.empty(arrays[0].shape, object)
    for index in np.ndindex(results.shape):
        results[index] = function(*(array[index] for array in arrays))
    return results


def _sum(rows: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    terms = np.moveaxis(rows, axes, range(len(axes)))
    terms = terms.reshape(-1, *terms.shape[len(axes) :])
    return _each(lambda *terms: functools.reduce(_plus, terms), *(terms[i, ...] for i in range(len(terms))))


def _dot(
    left: np.ndarray, right: np.ndarray, summed: Sequence[Sequence[int]], batch: Sequence[Sequence[int]]
) -> np.ndarray:
    front, back = len(batch[0]), len(summed[0])
    left, right = (
        np.moveaxis(rows, [*summed[i], *batch[i]], range(back + front)) for i, rows in enumerate((left, right))
    )
    left, right = (
        np.expand_dims(left, tuple(range(front + back - right.ndim, 0))),
        np.expand_dims(right, tuple(range(front + back, left.ndim))),
    )
    return _sum(_each(_times, left, right), range(back))


def _arithmetic(equation: core.JaxprEqn, *inputs: Value) -> Value:
    name, real = equation.primitive.name, jnp.issubdtype(_type_of(equation.outvars[0]).dtype, jnp.floating)
    if not traced(inputs):
        with jax.ensure_compile_time_eval():
            return np.asarray(equation.primitive.bind(*np.broadcast_arrays(*inputs), **equation.params))
    if real and name in ("mul", "add", "add_any"):
        return (_times if name == "mul" else _plus)(*inputs)
    if name in _WRITTEN_OUT and jnp.result_type(*inputs) == np.float64:
        return _WRITTEN_OUT[name](*inputs)
    # A tangent shares a reciprocal, and that of a constant leaves the loop.
    if name == "div" and real:
        return lax.mul(inputs[0], _reciprocal(inputs[1]))
    if name == "integer_pow" and equation.params["y"] < 0:
        return lax.integer_pow(_reciprocal(inputs[0]), -equation.params["y"])
    if name in ("select_n", "clamp"):
        inputs = tuple(jnp.broadcast_arrays(*inputs))
    value = equation.primitive.bind(*inputs, **equation.params)
    return read_once(value) if name in _COSTLY else value


def _is_zero(value: Value) -> bool:
    """XLA may not drop a product with 0, so masks and shifts between groups would cost as much as full matrices."""
    return not traced(value) and not np.any(value)


def _times(a: Value, b: Value) -> Value:
    return a if _is_zero(a) else b if _is_zero(b) else a * b


def _plus(a: Value, b: Value) -> Value:
    return b if _is_zero(a) else a if _is_zero(b) else a + b


def _reciprocal(value: Value) -> Array:
    return read_once(lax.integer_pow(value, -1))
