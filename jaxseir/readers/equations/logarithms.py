"""A model that is written in logarithms, as seasonal ones often are for AUTO, turned back into numbers of people.

The analyses of the long run need those numbers, and keep their accuracy in a trough by themselves.
"""

from collections.abc import Collection

from jaxseir.models.formulas import ONE, ZERO, Formula, apply, named, rewritten, substituted, total
from jaxseir.readers.equations.algebra import factors, linear, multiplied, summands
from jaxseir.readers.equations.description import Description, Placed, unused

#: The highest power of a variable that one exponential may hold, and the most brackets that are multiplied out.
_HIGHEST_POWER, _DEEPEST = 4, 3


def undo_logarithms(found: Description, infected: Collection[str]) -> dict[str, str]:
    """If the `infected` are logarithms, replace each variable that the rates read only through exp.

    Return the name of each one's exponential. The logarithms remain as outputs.
    """
    new = {name: named(unused(f"exp_{name}", found.rates, found.parameters, found.outputs)) for name in found.rates}

    def as_product(formula: Formula) -> Formula:
        return rewritten([formula], lambda part: _product(part, new), new.keys())[0]

    if not infected or found.reactions or found.events:
        return {}
    before = None
    while before != new:  # A variable that is no logarithm may share an exponential with others.
        read = {name for rate in found.rates.values() for name in as_product(rate.formula).names}
        before, new = new, {name: each for name, each in new.items() if each.value in read and name not in read}
    if not new.keys() >= set(infected):
        return {}
    logs = {name: apply("log", each) for name, each in new.items()}
    found.rewrite(lambda formula: substituted(as_product(formula), logs))
    found.rates = dict(
        (new[name].value, Placed(_times(rate.formula, new[name], _DEEPEST), rate.place))
        if name in new
        else (name, rate)
        for name, rate in found.rates.items()
    )
    found.initial |= {each.value: apply("exp", found.initial.pop(name)) for name, each in new.items()}
    found.outputs |= logs
    return {name: each.value for name, each in new.items()}


def _product(part: Formula, new: dict[str, Formula]) -> Formula:
    """Write exp(x - y + c) as exp(c) X / Y. Any other part stays as it is."""
    if part.operation != "exp":
        return part
    powers = linear(part.arguments[0], new.keys())
    product = apply("exp", powers.pop(ONE, ZERO))
    for key, power in powers.items():
        if (
            key.operation != "name"
            or not power.is_number
            or power.value not in range(-_HIGHEST_POWER, _HIGHEST_POWER + 1)
        ):
            return part
        for _ in range(int(abs(power.value))):
            product = product * new[key.value] if power.value > 0 else product / new[key.value]
    return product


def _times(formula: Formula, variable: Formula, depth: int) -> Formula:
    """Multiply each term by a variable. Where it divides a term the two cancel, so that the term has a value at 0."""

    def term_times(term: Formula) -> Formula:
        parts = list(factors(term))
        sums = [
            i
            for i, (part, divides) in enumerate(parts)
            if not divides and part.operation in ("add", "sub") and variable.value in part.names
        ]
        if (variable, True) in parts:
            parts.remove((variable, True))
        elif sums and depth:
            parts[sums[0]] = _times(parts[sums[0]][0], variable, depth - 1), False
        else:
            parts.append((variable, False))
        return multiplied(parts)

    return total(map(term_times, summands(formula)))
