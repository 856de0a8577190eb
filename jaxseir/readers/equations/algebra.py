"""Ways to take a formula apart, to try it at some values, and to write it down."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set

import numpy as np
from jaxtyping import Float

from jaxseir.models.flows import Operand
from jaxseir.models.formulas import COMPARISONS, ONE, ZERO, Formula, Program, ordered
from jaxseir.readers.equations.description import OWN_TIME

#: The coefficient of each part that is not linear. That of `ONE` is the constant term.
Linear = dict[Formula, Formula]
_SIGNS = {"add": ("+", 1), "sub": ("-", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("^", 3)}
_SIGNS |= {name: (sign, 0) for name, sign in zip(COMPARISONS, ("<", "<=", ">", ">=", "==", "!="), strict=True)}
#: The most parts of a formula that are written down.
_MOST_WRITTEN = 30


def linear(formula: Formula, names: Set[str]) -> Linear:
    """Write a formula as a sum of parts that read some `names`, with coefficients that do not."""
    found: dict[Formula, Linear] = {}
    for part in ordered([formula], names):
        forms = [found.get(each, {ONE: each}) for each in part.arguments]
        match part.operation, *(each in found for each in part.arguments):
            case "add" | "sub", _, _:
                found[part], sign = dict(forms[0]), 1 if part.operation == "add" else -1
                for key, coefficient in forms[1].items():
                    found[part][key] = found[part].get(key, ZERO) + coefficient * sign
            case "neg", _:
                found[part] = {key: -coefficient for key, coefficient in forms[0].items()}
            case "mul", False, True:
                found[part] = {key: part.arguments[0] * coefficient for key, coefficient in forms[1].items()}
            case "mul", True, False:
                found[part] = {key: coefficient * part.arguments[1] for key, coefficient in forms[0].items()}
            case "div", True, False:
                found[part] = {key: coefficient / part.arguments[1] for key, coefficient in forms[0].items()}
            case _:
                found[part] = {part: ONE}
    return {key: value for key, value in found.get(formula, {ONE: formula}).items() if value is not ZERO}


def summands(formula: Formula) -> Iterator[Formula]:
    """Yield the terms of a sum, each with its sign."""
    stack = [(formula, False)]
    while stack:
        part, is_negative = stack.pop()
        if part.operation in ("add", "sub"):
            stack += [(part.arguments[1], is_negative != (part.operation == "sub")), (part.arguments[0], is_negative)]
        elif part.operation == "neg":
            stack.append((part.arguments[0], not is_negative))
        else:
            yield -part if is_negative else part * 1


def factors(formula: Formula) -> Iterator[tuple[Formula, bool]]:
    """Yield each factor of a product, and whether it divides."""
    stack = [(formula, False)]
    while stack:
        part, divides = stack.pop()
        if part.operation in ("mul", "div"):
            stack += [(part.arguments[1], divides != (part.operation == "div")), (part.arguments[0], divides)]
        elif part.operation == "neg":
            stack += [(part.arguments[0], divides), (-ONE, False)]
        else:
            yield part * 1, divides


def multiplied(parts: Iterable[tuple[Formula, bool]]) -> Formula:
    """Return the product of some of what `factors` yields."""
    product = ONE
    for part, divides in parts:
        product = product / part if divides else product * part
    return product


class Trial:
    """Evaluates formulas at the file's parameters, and beside them at others, at which nothing holds by coincidence."""

    def __init__(self, parameters: Mapping[str, float]) -> None:
        random = np.random.default_rng(0)
        self.values = {
            name: np.array([value, (value or 0.01) * random.uniform(0.8, 0.95)]) for name, value in parameters.items()
        }

    def __call__(self, formula: Formula, values: Mapping[str, Operand] | None = None) -> Float[np.ndarray, "*any 2"]:
        return self.each([formula], values or {})[0]

    def each(self, formulas: Sequence[Formula], values: Mapping[str, Operand]) -> Float[np.ndarray, "formula *any 2"]:
        """Any further `values` must broadcast against a last axis of two."""
        shape = np.broadcast_shapes((2,), *{np.shape(value) for value in values.values()})
        found = Program(formulas)((self.values | dict(values)).__getitem__)
        return np.array([np.broadcast_to(each, shape) for each in found]).reshape(len(formulas), *shape)


def written(formula: Formula) -> str:
    """Write a formula for a person to read, with ... for whatever part is too long."""
    texts: dict[Formula, tuple[str, int, int]] = {}  # The text, how tightly it binds, and its number of parts.
    for part in ordered([formula]):
        inner = [texts[each] if texts[each][2] < _MOST_WRITTEN else ("...", 4, 1) for each in part.arguments]
        sign, binding = _SIGNS.get(part.operation, ("", 1 if part.operation == "neg" else 4))
        if part.operation in ("name", "number"):
            text = f"{part.value:.6g}" if part.is_number else "t" if part.value == OWN_TIME else part.value
        elif sign or part.operation in ("neg", "whole_power"):
            least = (binding, binding + (sign not in "+*")) if sign else (2 if part.operation == "neg" else 4,)
            text = sign.join(
                each if own >= need else f"({each})" for (each, own, _), need in zip(inner, least, strict=True)
            )
            text = text if sign else f"-{text}" if part.operation == "neg" else f"{text}^{part.value}"
        else:
            text = f"{part.operation.replace('select', 'if')}({','.join(each[0] for each in inner)})"
        texts[part] = text, binding, 1 + sum(each[2] for each in inner)
    return texts[formula][0]
