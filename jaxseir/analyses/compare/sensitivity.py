"""Which unknown matters to a choice: Sobol indices, and the values at which another option would be chosen.

Saltelli's estimates need tens of thousands of runs. So the draws that have been run are fitted with an emulator, a
spline whose smoothness is chosen by cross-validation, and SciPy takes the indices of that. The share of the variance
that it fails to predict is given to no unknown. The values of a fit are correlated, and so count as one unknown.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RBFInterpolator
from scipy.stats import qmc, sobol_indices

from jaxseir.analyses.compare.value import Frontier, net_benefit
from jaxseir.analyses.draws import Draws
from jaxseir.analyses.ranges import Range
from jaxseir.errors import InputError, warn
from jaxseir.summaries import Summary

FITTED = "the fitted values"
#: What the indices are of, for the choice: its lead over the next best, and what it averts and costs.
FIGURES = ("lead", "harm_averted", "extra_cost")
#: The most draws that the emulator learns from, the parts that take turns to test it, and the points of the indices.
_MOST_LEARNT, _FOLDS, _POINTS = 512, 8, 4096
#: The most directions in which the values of a fit are followed.
_MOST_DIRECTIONS = 8
#: Below this share of the lead's variance, the emulator explains too little.
_ENOUGH = 0.8

Points = Float[np.ndarray, "point input"]
Outputs = Float[np.ndarray, "point output"]


class Switch(NamedTuple):
    """The `option` to choose if an unknown is known to lie on one `side` of a `value`."""

    unknown: Range
    side: str
    value: float
    option: int


class Sensitivity(NamedTuple):
    """Each unknown's share of the variance of the `FIGURES`, by itself and in `total` with others.

    The lead is over the `runner_up`, and the other figures are `against` the first option, unless that is the choice.
    """

    unknowns: list[str]
    first: Float[np.ndarray, "figure unknown"]
    total: Float[np.ndarray, "figure unknown"]
    explained: Float[np.ndarray, " figure"]
    runner_up: int
    against: int
    switches: list[Switch]

    @classmethod
    def of(
        cls,
        draws: Draws,
        cost: Float[np.ndarray, "draw option"],
        harm: Float[np.ndarray, "draw option"],
        willingness: float | None,
    ) -> "Sensitivity":
        """Take each option's discounted cost and harm in each draw."""
        chosen = Frontier.of(cost.mean(0), harm.mean(0)).choice(willingness)
        runner_up = next(int(n) for n in np.argsort(-net_benefit(cost, harm, willingness).mean(0)) if n != chosen)
        count, against = cost.shape[1], 0 if chosen else runner_up
        stated, fitted = _coordinates(draws)
        inputs, excess = np.c_[stated, fitted], np.hstack([each - each[:, [chosen]] for each in (cost, harm)])
        emulator, errors = _emulated(learnt := inputs[:_MOST_LEARNT], excess[:_MOST_LEARNT])

        def figures(excess: Outputs) -> Float[np.ndarray, "figure point"]:
            lead = -net_benefit(excess[:, runner_up], excess[:, count + runner_up], willingness)
            return np.stack([lead, excess[:, count + against], -excess[:, against]])

        def at(u: Float[np.ndarray, "point unknown"]) -> Float[np.ndarray, "figure point"]:
            return figures(emulator(np.c_[u[:, : stated.shape[1]], fitted[(u[:, -1] * len(fitted)).astype(int)]]))

        unknowns = [each.name for each in draws.ranges] + [FITTED] * bool(fitted.size)
        variance, size = figures(excess).var(axis=1), np.abs(figures(excess)).max(axis=1)
        varies = variance > (1e-9 * size) ** 2
        explained = np.where(
            varies, np.maximum(1 - np.mean(figures(errors) ** 2, 1) / np.where(varies, variance, 1), 0), 1
        )
        first, total = ((varies * explained)[:, None] * each for each in _indices(at, len(unknowns)))
        if explained[0] < _ENOUGH:
            warn(
                f"The Sobol indices explain only {explained[0]:.0%} of how the choice's lead varies, since that is too "
                "irregular for so few draws. Raise compare.samples, or state fewer ranges."
            )

        def mean_at(number: int, position: float) -> Float[np.ndarray, " output"]:
            return emulator(np.where(np.arange(inputs.shape[1]) == number, position, learnt)).mean(axis=0)

        def choice_at(number: int, position: float) -> int:
            means = np.hstack([cost, harm]).mean(axis=0) + mean_at(number, position) - centre
            return Frontier.of(means[:count], means[count:]).choice(willingness)

        centre = emulator(learnt).mean(axis=0)
        switches = [
            each
            for number, unknown in enumerate(draws.ranges)
            for each in _switches(unknown, chosen, functools.partial(choice_at, number))
        ]
        return cls(unknowns, first, total, explained, runner_up, against, switches)

    def variables(self) -> dict[str, tuple[object, ...]]:
        """Return what a result holds of this."""
        dims = ("figure", "unknown")
        found = {"sobol_first": (dims, self.first), "sobol_total": (dims, self.total)}
        return {"figure": ("figure", list(FIGURES)), "unknown": ("unknown", self.unknowns), **found}

    def summary(self, options: list[str]) -> Summary:
        """Return it all by name, with the unknowns in the order of their share in the lead."""

        def by_figure(values: np.ndarray) -> Summary:
            return dict(zip(FIGURES, values.tolist(), strict=True))

        return {
            "runner_up": options[self.runner_up],
            "against": options[self.against],
            "explained": by_figure(self.explained),
            "unknowns": {
                self.unknowns[n]: {"first": by_figure(self.first[:, n]), "total": by_figure(self.total[:, n])}
                for n in np.argsort(-self.total[0], kind="stable")
            },
            "switches": [
                {"unknown": unknown.name, "side": side, "value": value, "option": options[option]}
                for unknown, side, value, option in self.switches
            ],
        }


def check_enough(draws: Draws) -> None:
    """Refuse too few draws for the emulator, before any is run."""
    if len(draws) < (needed := 2 * (sum(each.shape[1] for each in _coordinates(draws)) + 2)):
        raise InputError(
            f"compare.ranges needs {needed} draws, and has {len(draws)}. Raise compare.samples, or fit.draws."
        )


def _coordinates(draws: Draws) -> tuple[Points, Points]:
    """Return each draw's place from 0 to 1 in each range, and along the fit's main directions with the same spread."""
    low, high = np.array([(each.low, each.high) for each in draws.ranges]).T
    values = draws.values[:, np.ptp(draws.values, axis=0) > 0]
    if values.size:
        directions, sizes, _ = np.linalg.svd((values - values.mean(0)) / values.std(0), full_matrices=False)
        values = directions[:, sizes > 1e-6 * sizes[0]][:, :_MOST_DIRECTIONS] * math.sqrt(len(values) / 12)
    return (draws.stated - low) / (high - low), values


def _emulated(inputs: Points, outputs: Outputs) -> tuple[Callable[[Points], Outputs], Outputs]:
    """Return the spline that best predicts each output at points that it has not seen, and those errors."""
    (count, size), errors = inputs.shape, {}

    def spline(rows: np.ndarray, degree: int, smoothing: float) -> RBFInterpolator:
        return RBFInterpolator(inputs[rows], outputs[rows], kernel="cubic", degree=degree, smoothing=smoothing)

    folds = np.arange(count) * _FOLDS // count
    for degree in (degree for degree in (1, 2, 3) if degree == 1 or 2 * math.comb(size + degree, size) < count):
        for smoothing in (1e-6, 1e-2, 1.0, 100.0):
            unseen = [spline(folds != fold, degree, smoothing)(inputs[folds == fold]) for fold in range(_FOLDS)]
            errors[degree, smoothing] = np.concatenate(unseen) - outputs
    every = np.stack(list(errors.values()))
    best = np.argmin(np.sum(every**2, axis=1), axis=0)
    splines = {number: spline(folds >= 0, *list(errors)[number]) for number in set(best.tolist())}

    def emulator(points: Points) -> Outputs:
        return np.sum([own(points) * (best == number) for number, own in splines.items()], axis=0)

    return emulator, every[best, :, np.arange(len(best))].T


def _indices(function: Callable[[np.ndarray], np.ndarray], unknowns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the total indices of a function on the unit cube."""
    if unknowns == 1:
        return np.ones((len(FIGURES), 1)), np.ones((len(FIGURES), 1))
    a, b = np.hsplit(qmc.Sobol(2 * unknowns, seed=0).random(_POINTS), 2)
    mixed = np.stack([function(np.where(np.arange(unknowns) == number, b, a)) for number in range(unknowns)])
    with np.errstate(invalid="ignore", divide="ignore"):
        found = sobol_indices(func={"f_A": function(a), "f_B": function(b), "f_AB": mixed}, n=_POINTS)
    return np.clip(found.first_order, 0, 1), np.clip(found.total_order, 0, 1)


def _switches(unknown: Range, chosen: int, choice_at: Callable[[float], int]) -> list[Switch]:
    """Find, towards each end of a range, the place from which another option is the one to choose."""
    grid = np.linspace(0, 1, 11)
    if not (kept := [position for position in grid if choice_at(position) == chosen]):
        return []
    found = []
    for side, inner, step in (("below", kept[0], -grid[1]), ("above", kept[-1], grid[1])):
        if 0 <= (outer := round(inner + step, 9)) <= 1:
            for _ in range(7):
                middle = (inner + outer) / 2
                inner, outer = (middle, outer) if choice_at(middle) == chosen else (inner, middle)
            found.append(Switch(unknown, side, unknown.low + outer * (unknown.high - unknown.low), choice_at(outer)))
    return found
