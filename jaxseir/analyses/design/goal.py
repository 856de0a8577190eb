"""What a design is for: measures, each with a weight in what is minimised, or a limit, or both."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from jaxseir.analyses.measures.counting import SPENDING, THRESHOLDS
from jaxseir.arrays import Scalar
from jaxseir.errors import InputError
from jaxseir.scenario import Scenario
from jaxseir.units import scalar

#: The name of a measure, or a user's differentiable function of the scenario.
Measure = str | Callable[[Scenario], Scalar]
MEAN, HIGHEST = "mean", "highest"


def name_of(measure: Measure) -> str:
    """Return what results call a measure."""
    name = measure if isinstance(measure, str) else getattr(measure, "__name__", "")
    return name if isinstance(measure, str) or name.isidentifier() else "custom"


class Term(NamedTuple):
    """One measure of a design.

    Attributes:
        measure: What is measured.
        weight: Its weight in what is minimised, or 0.
        limit: The most that it may be, or infinity.
        statistic: What stands for it over several scenarios: "mean", "highest", or the share of a quantile.
    """

    measure: Measure
    weight: float = 0.0
    limit: float = math.inf
    statistic: str | float = MEAN

    @property
    def name(self) -> str:
        return name_of(self.measure)

    @property
    def is_limited(self) -> bool:
        return self.limit < math.inf

    @property
    def is_threshold(self) -> bool:
        return self.measure in THRESHOLDS

    @property
    def is_spending(self) -> bool:
        """Whether it is what the plan takes, as a user's function is taken to be."""
        return callable(self.measure) or self.measure in SPENDING

    @property
    def is_harm(self) -> bool:
        """Whether it needs the course of the infection itself."""
        return not (self.is_threshold or self.is_spending)


Terms = tuple[Term, ...]


def read_weights(given: object, place: str) -> dict[Measure, float]:
    """Read `minimise`, which is one measure or a table of weights."""
    if isinstance(given, str) or callable(given):
        return {given: 1.0}
    if not isinstance(given, Mapping) or not given:
        raise InputError(f'{place} = {given!r}. Give a measure, such as "infections", or a table of their weights.')
    return read_limits(given, place)


def read_limits(given: object, place: str) -> dict[Measure, float]:
    """Read a table that gives each of some measures a number above 0."""
    if not isinstance(given, Mapping) or not all(isinstance(key, str) or callable(key) for key in given):
        raise InputError(f"{place} = {given!r}. Give a table with a number for each measure, as in effort = 0.5.")
    return {key: scalar(value, "number", f"{place}.{name_of(key)}", positive=True) for key, value in given.items()}


def read_statistics(given: object, place: str) -> dict[str, str | float]:
    """Read what stands for each measure over several scenarios."""
    if not isinstance(given, Mapping):
        raise InputError(f'{place} = {given!r}. Give a table, as in deaths = "mean" or r0 = 0.95.')
    found: dict[str, str | float] = {}
    for key, value in given.items():
        try:
            found[name_of(key)] = value if value in (MEAN, HIGHEST) else scalar(value, "fraction", "", positive=True)
        except ValueError:
            raise InputError(
                f'{place}.{name_of(key)} = {value!r}. Give "mean", "highest", or a quantile above 0 and up to 1.'
            ) from None
    return found


def terms_of(
    weights: Mapping[Measure, float], limits: Mapping[Measure, float], statistics: Mapping[str, str | float]
) -> Terms:
    """Join what is minimised and what is limited. Unless stated, a limit on harm must hold in every scenario."""
    terms = []
    for measure in dict.fromkeys([*weights, *limits]):
        term = Term(measure, weights.get(measure, 0.0), limits.get(measure, math.inf))
        usual = HIGHEST if term.is_threshold or (term.is_harm and term.is_limited) else MEAN
        terms.append(term._replace(statistic=statistics.get(term.name, usual)))
    names = [term.name for term in terms]
    if len(set(names)) < len(names):
        raise InputError(f"Two of the design's measures ({', '.join(names)}) have one name. Define each with def.")
    for name in set(statistics) - set(names):
        raise InputError(f"design.statistics.{name} is neither minimised nor limited. Name one of: {', '.join(names)}.")
    return tuple(terms)


def minimised(terms: Iterable[Term], figures: Mapping[str, float]) -> float:
    """Return the weighted sum of the figures, which are given by name."""
    return float(sum(term.weight * figures[term.name] for term in terms if term.weight))


def with_limit(terms: Terms, name: str, limit: float) -> Terms:
    """Return the terms with one limit changed."""
    return tuple(term._replace(limit=limit) if term.name == name else term for term in terms)


def minimising(terms: Terms, term: Term) -> Terms:
    """Return the terms with one of them minimised, and no longer limited, in place of what was minimised."""
    return tuple(
        each._replace(weight=1.0, limit=math.inf) if each == term else each._replace(weight=0.0) for each in terms
    )
