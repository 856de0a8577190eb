"""The C for operations on single numbers. Each gives what XLA does, also for NaN and where C leaves it undefined."""

import contextlib
import itertools
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: A kernel of so many statements takes minutes to compile, and its thread's numbers no longer fit in registers.
MOST_STATEMENTS = 100_000
#: Up to so many numbers are chosen among by comparisons, which keeps them in registers. More go in an array.
MOST_COMPARED = 8

_C_TYPES = {
    "float64": "double", "float32": "float", "bool": "bool", "int64": "long long", "int32": "int",
    "int8": "signed char", "uint64": "unsigned long long", "uint32": "unsigned", "uint8": "unsigned char",
}  # fmt: skip
#: The functions that both of Warp's compilers have, by the names of JAX's primitives.
_FUNCTIONS = {
    name: name for name in (
        "exp", "exp2", "log", "sqrt", "cbrt", "pow", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh",
        "cosh", "tanh", "erf", "erfc", "floor", "ceil",
    )
} | {"abs": "fabs", "rem": "fmod", "round_to_even": "rint", "round": "round"}  # fmt: skip
_NOT_FINITE = {"inf": "(1.0 / 0.0)", "-inf": "(-1.0 / 0.0)", "nan": "(0.0 / 0.0)"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
#: Each operator's C, and the function that gives its value where that is known while translating.
_OPERATORS: dict[str, tuple[str, Callable[..., Any]]] = {
    "add": ("{0} + {1}", operator.add),
    "sub": ("{0} - {1}", operator.sub),
    "mul": ("{0} * {1}", operator.mul),
    "div": ("{0} / {1}", operator.truediv),
    "neg": ("-{0}", operator.neg),
    "max": ("{0} > {1} || {0} != {0} ? {0} : {1}", np.maximum),
    "min": ("{0} < {1} || {0} != {0} ? {0} : {1}", np.minimum),
    "sign": ("{0} > 0 ? 1 : {0} < 0 ? -1 : {0}", np.sign),
    "and": ("{0} & {1}", operator.and_),
    "or": ("{0} | {1}", operator.or_),
    "xor": ("{0} ^ {1}", operator.xor),
    "is_finite": ("{0} - {0} == 0", np.isfinite),
    **{name: (f"{{0}} {sign} {{1}}", getattr(operator, name)) for name, sign in _COMPARISONS.items()},
}
_ON_WHOLE_NUMBERS = {
    "abs": "{0} < 0 ? -{0} : {0}",
    "div": "{1} == 0 ? -1 : {0} / {1}",
    "rem": "{1} == 0 ? {0} : {0} % {1}",
    "not": "~{0}",
    "shift_left": "({unsigned}){1} < {bits} ? ({unsigned}){0} << {1} : 0",
    "shift_right_logical": "({unsigned}){1} < {bits} ? ({unsigned}){0} >> {1} : 0",
    "shift_right_arithmetic": "({signed}){0} >> (({unsigned}){1} < {bits} ? {1} : {bits} - 1)",
}
ELEMENTWISE = {*_FUNCTIONS, *_OPERATORS, *_ON_WHOLE_NUMBERS}


class CannotTranslateError(Exception):
    """A function cannot be one kernel. The message completes the sentence "It cannot be one kernel, since ..."."""


@dataclass(frozen=True, slots=True)
class Term:
    """One number, as the `text` of a variable, a constant or a cell of memory.

    A constant has its `value`. A cell has its `place`: its text with a gap for the index, and that index.
    """

    text: str
    dtype: np.dtype
    value: Any = None
    place: tuple[str, int] | None = None


def c_type(dtype: np.dtype) -> str:
    """Name a type of number in C."""
    if (found := _C_TYPES.get(str(dtype))) is None:
        raise CannotTranslateError(f"it computes with numbers of the type {dtype}")
    return found


def constant(value: Any, dtype: np.dtype | type) -> Term:  # noqa: ANN401 (any one number)
    """Return a known number."""
    number = np.asarray(value).astype(dtype)[()]
    if number.dtype.kind == "f":
        text = _NOT_FINITE.get(str(number), repr(float(number)))
    else:
        text = f"{int(number) % 2**64}ull"
    return Term(f"(({c_type(number.dtype)}){text})", number.dtype, number)


class Code:
    """The statements of one function so far. An expression that is already in scope is not computed again."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names: ChainMap[tuple[str, np.dtype], str] = ChainMap()

    def write(self, line: str) -> None:
        self.lines.append(line)
        if len(self.lines) > MOST_STATEMENTS:
            raise CannotTranslateError(f"one run would take more than {MOST_STATEMENTS:,} statements")

    @contextlib.contextmanager
    def block(self, heading: str) -> Iterator[None]:
        """Write the statements of a loop or a branch."""
        self.write(f"{heading} {{")
        self._names = self._names.new_child()
        yield
        self._names = self._names.parents
        self.write("}")

    def declare(self, dtype: np.dtype, rest: str, qualifier: str = "") -> str:
        """Declare a new name, with the `rest` of its declaration, and return it."""
        self.write(f"{qualifier}{c_type(dtype)} {(name := f'v{len(self.lines)}')}{rest};")
        return name

    def let(self, dtype: np.dtype, expression: str) -> Term:
        """Give a name to the value of an expression."""
        if (key := (expression, dtype)) not in self._names:
            self._names[key] = self.declare(dtype, f" = {expression}", "const ")
        return Term(self._names[key], dtype)

    def variable(self, first: Term) -> Term:
        """Return a new variable, which may be assigned to at the end of a loop's pass or of a branch."""
        return Term(self.declare(first.dtype, f" = {first.text}"), first.dtype)

    def assign(self, variables: Sequence[Term], values: Sequence[Term]) -> None:
        """Assign all at once, so that one variable may take the old value of another."""
        changes = [(old, self.variable(new)) for old, new in zip(variables, values, strict=True) if old != new]
        for old, new in changes:
            self.write(f"{old.text} = {new.text};")

    def apply(self, name: str, *terms: Term) -> Term:
        """Apply one of the `ELEMENTWISE` operations."""
        dtype, texts = terms[0].dtype, [term.text for term in terms]
        if dtype.kind == "b":
            name = {"add": "or", "max": "or", "mul": "and", "min": "and"}.get(name, name)
            if name == "not":
                return self.apply("xor", *terms, constant(True, bool))
        if dtype.kind != "f" and name in _ON_WHOLE_NUMBERS:
            bits = 8 * dtype.itemsize
            signed, unsigned = (c_type(np.dtype(f"{kind}{bits}")) for kind in ("int", "uint"))
            return self.let(dtype, _ON_WHOLE_NUMBERS[name].format(*texts, bits=bits, signed=signed, unsigned=unsigned))
        if name in _FUNCTIONS:
            arguments = ", ".join(self.convert(term, dtype).text for term in terms)
            return self.let(dtype, f"::{_FUNCTIONS[name]}{'f' if dtype == np.float32 else ''}({arguments})")
        (text, evaluate), result = _OPERATORS[name], np.dtype(bool) if name in (*_COMPARISONS, "is_finite") else dtype
        if all(term.value is not None for term in terms):
            with np.errstate(all="ignore"):
                return constant(evaluate(*(term.value for term in terms)), result)
        return self.let(result, text.format(*texts))

    def convert(self, term: Term, dtype: np.dtype) -> Term:
        """Convert a number to another type. A real one is clipped to the range of a whole one, with 0 for NaN."""
        if term.dtype == dtype:
            return term
        clips = term.dtype.kind == "f" and dtype.kind in "iu"
        if term.value is not None and (not clips or 0 <= term.value <= np.iinfo(dtype).max // 2):
            return constant(term.value, dtype)
        if not clips:
            return self.let(dtype, term.text)
        x, (low, high) = term.text, (constant(getattr(np.iinfo(dtype), end), dtype).text for end in ("min", "max"))
        return self.let(dtype, f"{x} != {x} ? 0 : {x} <= {low} ? {low} : {x} >= {high} ? {high} : ({c_type(dtype)}){x}")

    def where(self, condition: Term, chosen: Term, otherwise: Term) -> Term:
        if condition.value is not None or chosen == otherwise:
            return chosen if condition.value else otherwise
        return self.let(chosen.dtype, f"{condition.text} ? {chosen.text} : {otherwise.text}")

    def equals(self, index: Term, number: int) -> Term:
        return self.apply("eq", index, constant(number, index.dtype))

    def indexable(self, options: Sequence[Term]) -> Callable[[Term], Term]:
        """Return a function that picks one of the options, by an index that must be within their range."""
        dtype, places = options[0].dtype, [option.place for option in options if option.place is not None]

        def compared(index: Term) -> Term:
            chosen = options[0]
            for number, option in enumerate(options[1:], 1):
                chosen = self.where(self.equals(index, number), option, chosen)
            return chosen

        strides = {(after[0] == before[0], after[1] - before[1]) for before, after in itertools.pairwise(places)}
        if len(places) == len(options) and len(strides) == 1 and (stride := strides.pop())[0]:
            cell, first = places[0]
            return lambda index: self.let(dtype, cell.format(f"({first} + {stride[1]} * {index.text})"))
        if len(options) <= MOST_COMPARED or len(set(options)) == 1:
            return compared
        if (key := (f"[] = {{{', '.join(option.text for option in options)}}}", dtype)) not in self._names:
            is_known = all(option.value is not None for option in options)
            self._names[key] = self.declare(dtype, key[0], "static const " if is_known else "const ")
        table = self._names[key]
        return lambda index: self.let(dtype, f"{table}[{index.text}]")
