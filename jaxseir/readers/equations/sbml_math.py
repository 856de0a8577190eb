"""The MathML of an SBML file, as libSBML has parsed it, turned into formulas."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from jaxseir.errors import InputError
from jaxseir.models.formulas import ONE, ZERO, Formula, apply, named, number, substituted, total
from jaxseir.readers.equations.description import DEEPEST, T, both, ceiling, either, lacking, negation, truth

#: An object of libSBML, which declares no types.
Node = Any
#: The number of a function's arguments, and its body in terms of "#0", "#1" and so on.
Functions = Mapping[str, tuple[int, Formula]]


def _of(operation: str) -> Callable[..., Formula]:
    return functools.partial(apply, operation)


def _folded(function: Callable[..., Formula], *first: Formula) -> Callable[..., Formula]:
    return lambda *parts: functools.reduce(function, parts, *first)


def _chain(operation: str) -> Callable[..., Formula]:
    return lambda *parts: _folded(both)(*(apply(operation, *pair) for pair in itertools.pairwise(parts)))


def _piecewise(*parts: Formula) -> Formula:
    found = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        found = apply("select", condition, value, found)
    return found


def _quotient(value: Formula, divisor: Formula) -> Formula:
    return apply("select", apply("lt", ratio := value / divisor, 0), ceiling(ratio), apply("floor", ratio))


_SAME_NAME = ("exp", "abs", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan", "SECH": "cosh", "CSCH": "sinh", "COTH": "tanh"}
_BY_NAME: dict[str, Callable[..., Formula]] = {
    "PLUS": lambda *parts: total(parts),
    "MINUS": lambda first, second=None: -first if second is None else first - second,
    "TIMES": _folded(_of("mul"), ONE),
    "DIVIDE": lambda first, second: first / second,
    **dict.fromkeys(("POWER", "FUNCTION_POWER"), _of("pow")),
    **{f"FUNCTION_{name.upper()}": _of(name) for name in _SAME_NAME},
    **{f"FUNCTION_ARC{name.upper()}": _of(f"a{name}") for name in ("sin", "cos", "tan")},
    **{f"FUNCTION_{key}": functools.partial(lambda f, x: ONE / apply(f, x), f) for key, f in _RECIPROCALS.items()},
    "FUNCTION_LN": _of("log"),
    "FUNCTION_LOG": lambda base, x: apply("log", x) / apply("log", base),
    "FUNCTION_ROOT": lambda degree, x: apply("pow", x, ONE / degree),
    "FUNCTION_CEILING": ceiling,
    "FUNCTION_FACTORIAL": lambda x: apply("exp", apply("lgamma", x + 1)),
    "FUNCTION_MAX": _folded(_of("maximum")),
    "FUNCTION_MIN": _folded(_of("minimum")),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda value, divisor: value - divisor * _quotient(value, divisor),
    "FUNCTION_PIECEWISE": _piecewise,
    "LOGICAL_AND": _folded(both, ONE),
    "LOGICAL_OR": _folded(either, ZERO),
    "LOGICAL_XOR": _folded(lambda first, second: apply("ne", truth(first), truth(second)), ZERO),
    "LOGICAL_NOT": negation,
    "LOGICAL_IMPLIES": lambda first, second: either(negation(first), second),
    **{f"RELATIONAL_{key}": _chain(key.lower()) for key in ("LT", "GT", "EQ")},
    **{f"RELATIONAL_{key}": _chain(key.lower()[:2]) for key in ("LEQ", "GEQ", "NEQ")},
    "CONSTANT_E": lambda: number(math.e),
    "CONSTANT_PI": lambda: number(math.pi),
    "CONSTANT_TRUE": lambda: ONE,
    "CONSTANT_FALSE": lambda: ZERO,
    "NAME_TIME": lambda: T,
}
_OPERATIONS = {getattr(libsbml, f"AST_{name}"): function for name, function in _BY_NAME.items()}


def formula_of(node: Node, functions: Functions, depth: int = 0) -> Formula:
    """Return the formula of some MathML, with its calls of `functions` written out."""
    if node is None:
        raise InputError("its formula is missing. Give it one, or remove it.")
    if depth > DEEPEST:
        raise InputError(f"its formula nests more than {DEEPEST} deep, which is the limit. Name some of its parts.")
    if node.isNumber() or node.getType() == libsbml.AST_NAME_AVOGADRO:
        return number(node.getValue())
    if node.getType() == libsbml.AST_NAME:
        return named(node.getName())
    parts = [formula_of(child, functions, depth + 1) for child in _operands(node)]
    name = node.getName() or node.getOperatorName()
    if node.getType() == libsbml.AST_FUNCTION and name in functions:
        count, body = functions[name]
        if body.is_number and math.isnan(body.value):  # COPASI writes so what SBML has no term for.
            raise lacking(f"the function {name}, which the file does not define by a formula")
        if count == len(parts):
            return substituted(body, {f"#{i}": part for i, part in enumerate(parts)})
    elif node.getType() not in _OPERATIONS:
        raise lacking(f"the function {name}")
    elif node.hasCorrectNumberArguments():
        return _OPERATIONS[node.getType()](*parts)
    raise InputError(f"{name} is given {len(parts)} argument(s), which is not what it takes. Mend the formula.")


def _operands(node: Node) -> list[Node]:
    """Return a node's children. libSBML nests a long sum or product to the left, which is undone here."""
    later: list[Node] = []
    kind = node.getType()
    while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and node.getNumChildren() == 2:
        if node.getChild(0).getType() != kind:
            break
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [node.getChild(i) for i in range(node.getNumChildren())] + later[::-1]


def calls_in(node: Node) -> set[str]:
    """Name the functions that some MathML calls."""
    found, stack = set(), [node] if node else []
    while stack:
        if (node := stack.pop()).getType() == libsbml.AST_FUNCTION:
            found.add(node.getName())
        stack += (node.getChild(i) for i in range(node.getNumChildren()))
    return found
