"""The values of a PATH at which r0 and r0_sup reach 1, and at which infection is eliminated."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import jax
import numpy as np

from jaxseir.analyses.thresholds.derivatives import crossing, fold, without_derivative
from jaxseir.analyses.thresholds.elimination import elimination
from jaxseir.arrays import traced, under_transformation
from jaxseir.core.solvers import Solver
from jaxseir.display import Card
from jaxseir.errors import InputError, InputWarning
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.screening import r0_of_each
from jaxseir.periodic.thresholds import for_thresholds, without_multiplier
from jaxseir.scenario import Scenario, resolve, resolve_number
from jaxseir.scenario.intervals import intervals_between, is_among_periods
from jaxseir.system.alike import periodic_alike
from jaxseir.tracing import known_values

# Times from nine hours to a century, rates up to 27 a day. Faster ones take long to solve, and are rarely meant.
_RANGES = {
    "time": (1e-3, 100),
    "rate": (1e-6, 1e4),
    "fraction": (1e-6, 1),
    "people": (1, 1e10),
    **dict.fromkeys(("number", "real", "own"), (1e-6, 1e4)),
}
#: The ranges, in years, in which an interval among other periods is sought.
_INTERVALS = (0, 6, 20, 60)
#: Below this r0, a search has gone far enough.
_NEGLIGIBLE = 0.02
_MEANINGS = {
    "r0": "where the reproduction number is 1",
    "r0_sup": "where its upper bound, the peak through the seasons, is 1",
    "elimination": "past which no endemic state is left",
}


@dataclass(frozen=True)
class Critical:
    """The values of one PATH at which the thresholds are 1.

    The interval of a campaign under seasons cannot vary freely. Each value is then the longest that keeps below 1.

    Attributes:
        path: The PATH that was varied.
        r0: The value at which r0 is 1, or None if there is none. Of several, it is the nearest to the scenario's own.
        r0_sup: The value at which r0_sup is 1, in the same way.
        crossings: All such values, under "r0" and "r0_sup".
        statements: What was found, in words.
        elimination: The value past which no endemic state is left, or None. It is where r0 is 1, unless an established
            infection can last beyond that.
    """

    path: str
    r0: float | None
    r0_sup: float | None
    crossings: dict[str, list[float]]
    statements: dict[str, str]
    elimination: float | None = None

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        rows = [
            [name, "none" if (value := getattr(self, name)) is None else f"{value:.7g}", words]
            for name, words in _MEANINGS.items()
        ]
        table = {"The values": [["name", "value", "meaning"], *rows]}
        return Card(f"Critical values of {self.path}", table, list(self.statements.values()))


def critical(scenario: Scenario, path: str, *, solver: "Solver | str | None" = None) -> Critical:
    """Find the values of one PATH at which r0 and r0_sup are 1, such as the least vaccination that is enough.

    Every valid value is scanned, and each crossing of 1 that the scan brackets is then solved. The values can be
    differentiated by `grad` and `jvp`. Under `jit` or `vmap`, use `critical_value`.

    Args:
        scenario: A scenario in which everything is constant or repeats.
        path: The name of one number of the scenario, such as "vaccination_rate.amplitude".
        solver: A Diffrax solver or its name, as in `thresholds`.

    Returns:
        The values, with what was found in words.

    Raises:
        InputError: The PATH does not name one number, or the scenario is not periodic.
    """
    scenario = for_thresholds(scenario, solver)
    if under_transformation(scenario):
        known = known_values(scenario, "critical", "jaxseir.critical_value")
        with jax.core.eval_context():
            found = critical(known, path)
        has_derivatives = traced(scenario) and not is_among_periods(known, path)
        return _with_derivatives(found, scenario, known) if has_derivatives else found
    if is_among_periods(scenario, path):
        return _longest_interval(scenario, path)
    resolve_number(scenario, path, "critical")
    # The values that are tried are not the user's.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return _scanned(scenario, path)


def _with_derivatives(found: Critical, scenario: Scenario, known: Scenario) -> Critical:
    """Differentiate each crossing. Under forcing, a fold is found only by simulation, and its derivative is NaN."""
    roots = {name: {v: crossing(scenario, found.path, name, v) for v in each} for name, each in found.crossings.items()}
    if (last := found.elimination) in roots["r0"]:
        last = roots["r0"][last]
    elif last is not None:
        last = without_derivative(scenario, last) if known.periodic else fold(scenario, known, found.path, last)
    return replace(
        found,
        r0=None if found.r0 is None else roots["r0"][found.r0],
        r0_sup=None if found.r0_sup is None else roots["r0_sup"][found.r0_sup],
        crossings={name: list(each.values()) for name, each in roots.items()},
        elimination=last,
    )


def _scanned(scenario: Scenario, path: str) -> Critical:
    present, linear, not_sought = float(scenario.get(path)), Linearised.of(scenario), _why_not_sought(scenario)

    @functools.cache
    def at(value: float, by_group: bool = False) -> dict[str, float]:
        try:
            changed = scenario.set({path: value})
            if scenario.model.cohorts:  # Its many bands make the usual search too slow to repeat.
                return {"r0": r0_of_each([changed])[0]}
            found = without_multiplier(changed, by_group=by_group)
        except InputError:  # Valid values may have gaps, as where one holiday would overlap another.
            return {"r0": np.nan, "r0_sup": np.nan}
        return {"r0": float(found.r0), "r0_sup": np.nan if found.r0_sup is None else float(found.r0_sup)}

    def r0(value: float) -> float:
        return at(value)["r0"]

    grid = _valid_values(scenario, path, present)
    if len(linear.entries) > 1:
        grid = _until_negligible(grid, present, r0)
    crossings: dict[str, list[float]] = {"r0": [], "r0_sup": []}
    statements = {"r0": "", "r0_sup": not_sought}
    for name in ("r0",) if not_sought else ("r0", "r0_sup"):
        by_group = name == "r0_sup" and bool(linear.no_curve())

        def excess(value: float, name: str = name, by_group: bool = by_group) -> float:
            return (at(value, True) if by_group else at(value))[name] - 1

        tried = _next_to_threshold(grid, r0) if by_group else grid
        known = _with_extremes([value for value in tried if np.isfinite(excess(value))], excess)
        crossings[name] = _roots(known, excess)
        statements[name] = _statement(name, path, crossings[name], known, excess)
    nearest = [min(found, key=lambda root: abs(root - present), default=None) for found in crossings.values()]
    usable = [value for value in grid if np.isfinite(r0(value))]
    last, statements["elimination"] = elimination(scenario, path, nearest[0], usable, r0)
    return Critical(path, nearest[0], nearest[1], crossings, statements, last)


def _longest_interval(scenario: Scenario, path: str) -> Critical:
    """Find the longest interval with r0 below 1, and with r0_sup below 1, among those that fit the seasons."""
    no_bounds, levels = _why_not_sought(scenario), dict[float, dict[str, float]]()
    for low, high in pairwise(_INTERVALS):  # The intervals of one range share a kernel.
        intervals = [value for value in intervals_between(scenario, path, low, high) if value not in levels]
        scenarios = [scenario.set({path: value}) for value in intervals]
        if scenarios and no_bounds:
            levels |= {value: {"r0": r0} for value, r0 in zip(intervals, r0_of_each(scenarios), strict=True)}
        elif scenarios:
            for value, each in zip(intervals, periodic_alike(scenarios), strict=True):
                found = without_multiplier(each, by_group=True)
                levels[value] = {"r0": float(found.r0), "r0_sup": float(np.asarray(found.r0_sup))}
        if not all(each["r0"] < 1 for each in levels.values()):
            break
    longest: dict[str, float | None] = dict.fromkeys(("r0", "r0_sup"))
    statements = {"r0_sup": no_bounds}
    for name in ("r0",) if no_bounds else ("r0", "r0_sup"):
        enough = list(takewhile(lambda value, name=name: levels[value][name] < 1, levels))  # type: ignore[misc]
        tried = ", ".join(f"{levels[v][name]:.4g} at {v:.4g}" for v in list(levels)[max(len(enough) - 1, 0) :][:2])
        if 0 < len(enough) < len(levels):
            longest[name], verdict = enough[-1], f"the longest with {name} below 1 is {enough[-1]:.4g} years"
        else:
            verdict = f"{'every one' if enough else 'none'} that was tried keeps {name} below 1"
        statements[name] = f"Of the values of {path} that fit the other periods, {verdict} ({name} is {tried})."
    crossings = {name: [] if value is None else [value] for name, value in longest.items()}
    ordered = {name: statements[name] for name in longest}
    return Critical(
        path, longest["r0"], longest["r0_sup"], crossings, ordered, longest["r0"] if scenario.model.is_proved else None
    )


def _why_not_sought(scenario: Scenario) -> str:
    """Say why no value is sought for r0_sup, or return "" if one is."""
    if reason := Linearised.of(scenario).no_bounds():
        return f"r0_sup is not defined: {reason}."
    if scenario.model.cohorts:
        return "r0_sup was not searched, since with cohorts each trial takes seconds. thresholds gives it at any value."
    return ""


def _next_to_threshold(values: list[float], r0: Callable[[float], float]) -> list[float]:
    """Keep the values at which r0_sup may be 1, and their neighbours, since with groups each trial of it is dear.

    It is never below r0. The value with the lowest r0 is kept in any case.
    """
    levels = np.nan_to_num(np.array(list(map(r0, values))), nan=np.inf)
    possible = (levels <= max(1, levels.min())) & (levels >= min(_NEGLIGIBLE, levels.max()))
    possible |= np.diff(levels > 1, append=levels[-1] > 1)
    return np.array(values)[np.convolve(possible, np.ones(3))[1:-1] > 0].tolist()


def _valid_values(scenario: Scenario, path: str, present: float) -> list[float]:
    """Return a grid over the range of the PATH's unit, with the exact edges of what the scenario accepts."""
    place = resolve(scenario, path)
    low, high = _RANGES[place.unit]
    if present > 0:
        low, high = min(low, present / 10), max(high, 10 * present)
    span = float(scenario.forcing_period) if place.unit == "time" else 1.0
    if place.key == "first":  # A calendar date, of which one forcing period holds every case.
        return np.linspace(present, present + span, 41).tolist()
    if place.head == scenario.model.memory.by:  # Very short or long delays are slow to solve.
        low, high, span = present / 8, present * 8, 0.0
    grid = np.concatenate([[present], np.linspace(0, span, 41), np.geomspace(low, high, 41)])

    def valid(value: float) -> bool:
        try:
            scenario.set({path: value})
        except InputError:
            return False
        return True

    values = [float(value) for value in np.unique(grid)]
    kept = set(filter(valid, values))
    for a, b in pairwise(values):
        if a > 0 and valid(a) != valid(b):
            inside, outside = (a, b) if valid(a) else (b, a)
            for _ in range(30):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if valid(middle) else (inside, middle)
            kept.add(inside)
    return sorted(kept)


def _until_negligible(values: list[float], present: float, r0: Callable[[float], float]) -> list[float]:
    """Keep the values on each side of the `present` one, until r0 has fallen far below 1 and is still falling.

    Where a cycle has several steps, dividing them all by a tiny r0 makes the equations stiff and slow to solve.
    """
    kept = [present]
    for side in ([v for v in values if v > present], [v for v in reversed(values) if v < present]):
        for before, value in pairwise([present, *side]):
            kept.append(value)
            if 0 < r0(value) < min(_NEGLIGIBLE, r0(before)):
                break
    return sorted(kept)


def _with_extremes(values: list[float], excess: Callable[[float], float]) -> list[float]:
    """Add the bottom of each dip towards 1, which may hold two crossings between neighbouring values."""
    from scipy.optimize import minimize_scalar

    found = list(values)
    for a, b, c in zip(values, values[1:], values[2:], strict=False):
        side = np.sign(excess(b))
        rises = side * (excess(a) - excess(b)), side * (excess(c) - excess(b))
        if min(rises) > 1e-7 and abs(excess(b)) < 4 * max(rises):
            found.append(float(minimize_scalar(lambda v, side=side: side * excess(v), bounds=(a, c)).x))
    return sorted(value for value in found if np.isfinite(excess(value)))


def _roots(values: list[float], excess: Callable[[float], float]) -> list[float]:
    from scipy.optimize import brentq

    roots = []
    for a, b in pairwise(values):
        if (excess(a) > 0) != (excess(b) > 0):
            with contextlib.suppress(ValueError):  # It met NaN: the sign changes across a gap.
                roots.append(brentq(excess, a, b, xtol=1e-15, rtol=1e-11, disp=False))
    # A sign also changes at a discontinuity, as where the last birth is taken away.
    return [root for root in roots if abs(excess(root)) < 1e-5]


def _statement(name: str, path: str, roots: list[float], known: list[float], excess: Callable[[float], float]) -> str:
    if not known:
        return f"{name} could not be computed at any value of {path}."
    if not roots:
        low, high = (1 + pick(map(excess, known)) for pick in (min, max))
        return (
            f"No valid value of {path} makes {name} = 1: from {known[0]:.4g} to {known[-1]:.4g}, "
            f"{name} stays between {low:.4g} and {high:.4g}."
        )
    if len(roots) > 1:
        return f"{name} = 1 at {path} = {', '.join(f'{root:.7g}' for root in roots)}."
    beyond = next((value for value in known if value > roots[0]), known[-1])
    side = "larger" if excess(beyond) < 0 else "smaller"
    return f"{name} = 1 at {path} = {roots[0]:.7g}, and is below 1 for {side} values."
