"""A traced JAX function as C statements, with its loops and branches."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxseir.backends import arrays
from jaxseir.backends.arrays import COMBINING, Terms, built, each, known
from jaxseir.backends.expansions import EXPANSIONS
from jaxseir.backends.scalars import ELEMENTWISE, MOST_COMPARED, CannotTranslateError, Code, Term, c_type, constant

#: The primitives that call one function, and the parameters that may hold it.
_CALLS = {
    "jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2",
    "custom_vmap_call",
}  # fmt: skip
_CALLED = ("jaxpr", "call_jaxpr", "call")
#: These matter to JAX's transformations or to XLA, but change no number.
_UNCHANGING = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put", "real"}
#: JAX's classes for traces and their parts have moved between its versions.
Trace = Any


def evaluate(code: Code, trace: Trace, arguments: Sequence[Terms]) -> list[Terms]:
    """Write the statements of a jaxpr, and return its results."""
    jaxpr, constants = (trace.jaxpr, trace.consts) if hasattr(trace, "consts") else (trace, ())
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values |= {name: known(value, _dtype(name)) for name, value in zip(jaxpr.constvars, constants, strict=True)}

    def read(names: Iterable[Trace]) -> list[Terms]:
        return [known(name.val, _dtype(name)) if isinstance(name, core.Literal) else values[name] for name in names]

    for equation in _needed(jaxpr):
        values.update(zip(equation.outvars, _apply(code, equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def variables(code: Code, values: Sequence[Terms]) -> list[Terms]:
    """Return arrays of new variables that begin with these values."""
    return [each(code.variable, array) for array in values]


def assign(code: Code, targets: Sequence[Terms], values: Sequence[Terms]) -> None:
    """Give arrays of variables new values."""
    code.assign(*([term for array in side for term in array.flat] for side in (targets, values)))


def _needed(jaxpr: Trace) -> list[core.JaxprEqn]:
    """Leave out the equations whose results nothing reads, unless they have an effect."""
    wanted, found = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            found.append(equation)
            wanted.update(map(id, equation.invars))
    return found[::-1]


def _dtype(name: Trace) -> np.dtype:
    c_type(name.aval.dtype)
    return name.aval.dtype


def _apply(code: Code, equation: core.JaxprEqn, inputs: list[Terms]) -> list[Terms]:
    name, p = equation.primitive.name, equation.params
    if name in _CALLS:
        return evaluate(code, next(p[key] for key in _CALLED if key in p), inputs)
    if name in _UNCHANGING:
        return inputs
    types = [each.aval for each in equation.invars]
    if name in EXPANSIONS:
        return evaluate(code, _expanded(name, tuple(types), tuple(p.items())), inputs)
    if name == "call_hi_primitive":  # Newer versions of JAX keep some of their own functions whole in a trace.
        return evaluate(code, _traced(functools.partial(equation.primitive.to_lojax, **p), types), inputs)
    match name:
        case "while":
            return _while(code, p, inputs)
        case "scan":
            return _scan(code, equation, inputs)
        case "cond":
            return _cond(code, equation, inputs)
        case "custom_linear_solve":
            first, lengths = sum(p["const_lengths"][:2]), p["const_lengths"]
            return evaluate(code, p["jaxprs"].solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :])
    if not equation.effects:
        result: Trace = equation.outvars[0]
        moved = arrays.rearranged(name, inputs, p, result.aval.shape) if inputs else None
        if moved is not None:
            return moved
        if (computed := _computed(code, name, inputs, p, result.aval.shape, _dtype(result))) is not None:
            return [computed]
    raise CannotTranslateError(f"it uses the operation {name!r}")


@functools.lru_cache(256)
def _expanded(name: str, types: tuple[Trace, ...], parameters: tuple[tuple[str, Any], ...]) -> Trace:
    return _traced(functools.partial(EXPANSIONS[name], **dict(parameters)), types)


def _traced(function: Callable[..., object], types: Sequence[Trace]) -> Trace:
    with jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types))


def _computed(
    code: Code, name: str, inputs: list[Terms], p: Mapping[str, Any], shape: tuple[int, ...], dtype: np.dtype
) -> Terms | None:
    """Apply a primitive that has one result of this shape and type. Return None if it is not one that is known."""
    match name:
        case "round" if p["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return each(functools.partial(code.apply, "round_to_even"), *inputs)
        case _ if name in ELEMENTWISE:
            return each(functools.partial(code.apply, name), *inputs)
        case "convert_element_type":
            return each(lambda term: code.convert(term, dtype), *inputs)
        case "bitcast_convert_type" if shape == inputs[0].shape:
            return each(lambda term: _same_bits(code, term, dtype), *inputs)
        case "select_n":
            return each(lambda which, *cases: _selected(code, which, cases), *inputs)
        case "iota":
            return known(np.indices(shape)[p["dimension"]], dtype)
        case "empty" | "empty2":
            return known(np.zeros(shape), dtype)
        case "dot_general":
            return arrays.product(code, inputs[0], inputs[1], p["dimension_numbers"], dtype)
        case "gather":
            return arrays.gathered(code, inputs[0], inputs[1], p, shape)
        case "dynamic_slice":
            return arrays.sliced(code, inputs[0], inputs[1:], shape)
        case "dynamic_update_slice":
            return arrays.updated(code, inputs[0], inputs[1], inputs[2:])
        case "scatter" if p["update_jaxpr"] is None or not p["update_jaxpr"].eqns:
            return arrays.scattered(code, None, inputs, p)
        case _ if name not in COMBINING:
            return None
        case _ if name.startswith("scatter"):
            return arrays.scattered(code, COMBINING[name], inputs, p)
        case _ if name.startswith("reduce"):
            return arrays.reduced(code, COMBINING[name], inputs[0], p["axes"], dtype)
    return arrays.accumulated(code, COMBINING[name], inputs[0], p["axis"], reverse=p["reverse"])


def _selected(code: Code, which: Term, cases: Sequence[Term]) -> Term:
    if which.dtype == bool:
        return code.where(which, cases[-1], cases[0])
    return code.indexable(cases)(which) if which.value is None else cases[which.value]


def _same_bits(code: Code, term: Term, dtype: np.dtype) -> Term:
    union = f"u{len(code.lines)}"
    code.write(f"union {{ {c_type(term.dtype)} given; {c_type(dtype)} wanted; }} {union} = {{{term.text}}};")
    return code.let(dtype, f"{union}.wanted")


def _while(code: Code, p: Mapping[str, Any], inputs: list[Terms]) -> list[Terms]:
    tested, read = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    carry = variables(code, inputs[read:])
    with code.block("while (true)"):
        (going,) = evaluate(code, p["cond_jaxpr"], inputs[:tested] + carry)
        if going.ndim:
            raise CannotTranslateError("it has a while_loop under vmap")
        code.write(f"if (!{going.item().text}) break;")
        assign(code, carry, evaluate(code, p["body_jaxpr"], inputs[tested:read] + carry))
    return carry


def _scan(code: Code, equation: Trace, inputs: list[Terms]) -> list[Terms]:
    p, length = equation.params, equation.params["length"]
    # The arrays that are scanned over, and those that are stacked, have one axis more than the body sees.
    ranks = [[var.aval.ndim for var in side] for side in (equation.invars, equation.outvars)]
    body = getattr(p["jaxpr"], "jaxpr", p["jaxpr"])
    whole, carried = (
        sum(var.aval.ndim == rank for var, rank in zip(inner, outer, strict=True))
        for inner, outer in zip((body.invars, body.outvars), ranks, strict=True)
    )
    carry, stacked = variables(code, inputs[whole - carried : whole]), equation.outvars[carried:]
    if not length:
        return carry + [np.empty(var.aval.shape, object) for var in stacked]
    items = [built(x.shape[1:], lambda at, x=x: code.indexable(list(x[:, *at]))) for x in inputs[whole:]]  # type: ignore[arg-type, misc]
    records = [_Stack(code, var.aval.shape, _dtype(var)) for var in stacked]
    count = f"pass{len(code.lines)}"
    with code.block(f"for (int {count} = 0; {count} < {length}; {count}++)"):
        number = Term(f"({length - 1} - {count})" if p["reverse"] else count, np.dtype(np.int32))
        now = [each(lambda pick: pick(number), picks) for picks in items]
        results = evaluate(code, p["jaxpr"], inputs[: whole - carried] + carry + now)
        for record, values in zip(records, results[carried:], strict=True):
            record.put(number, values)
        assign(code, carry, results[:carried])
    return carry + [record.whole() for record in records]


class _Stack:
    """One result of each pass of a scan. That of a short scan is in variables, and that of a long one in an array."""

    def __init__(self, code: Code, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.code, self.shape, self.dtype, self.size = code, shape, dtype, int(np.prod(shape[1:]))
        self.array = code.declare(dtype, f"[{shape[0] * self.size or 1}]") if shape[0] > MOST_COMPARED else None
        self.variables = variables(code, [] if self.array else [known(np.zeros(shape), dtype)])

    def put(self, number: Term, values: Terms) -> None:
        if self.array:
            for i, term in enumerate(values.flat):
                self.code.write(f"{self.array}[{number.text} * {self.size} + {i}] = {term.text};")
        else:
            changed = self.variables[0].copy()
            for at in np.ndindex(values.shape):
                arrays.overwrite(self.code, changed, [number, *at], values[at])
            assign(self.code, self.variables, [changed])

    def whole(self) -> Terms:
        return self.variables[0] if self.array is None else cells(f"{self.array}[{{}}]", 0, self.shape, self.dtype)


def cells(text: str, first: int, shape: tuple[int, ...], dtype: np.dtype) -> Terms:
    """Return an array of consecutive cells of memory, whose `text` has a gap for the index."""
    numbers = itertools.count(first)
    return built(shape, lambda _: Term(text.format(number := next(numbers)), dtype, place=(text, number)))


def _cond(code: Code, equation: Trace, inputs: list[Terms]) -> list[Terms]:
    which, branches = inputs[0].item(), equation.params["branches"]
    if which.value is not None:
        return evaluate(code, branches[which.value], inputs[1:])
    results = variables(code, [known(np.zeros(var.aval.shape), _dtype(var)) for var in equation.outvars])
    for number, branch in enumerate(branches):
        with code.block(f"if ({code.apply('eq', which, constant(number, which.dtype)).text})"):
            assign(code, results, evaluate(code, branch, inputs[1:]))
    return results
