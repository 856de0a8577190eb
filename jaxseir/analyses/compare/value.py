"""Value for money: the harms, which options are on the frontier of cost and harm, and which to choose."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxseir.analyses.outcomes import DALYS, OUTCOME_COST

#: The relative error allowed in each year's totals. A smaller difference between options is the error of the steps.
TOLERANCE = 1e-5
ON_FRONTIER, DOMINATED, BY_A_MIX = "on the frontier", "dominated", "dominated by a mix"
#: What ends the name of a variable that holds every draw, and what begins that of an outcome.
BY_DRAW, OUTCOME = "_by_draw", "outcome_"

PerOption = Float[np.ndarray, " option"]


def variable_of(name: str) -> str:
    """Return what a result calls a harm. The user's own names are kept apart from ours."""
    return name if name in ("infections", "deaths", DALYS, OUTCOME_COST) else OUTCOME + name


def outcomes_among(variables: Collection[Any]) -> list[str]:
    """Return the names of the outcomes that some variables count."""
    own = (name for name in variables if name.startswith(OUTCOME) and name != OUTCOME_COST)
    return [name.removeprefix(OUTCOME) for name in own if not name.endswith(("_averted", BY_DRAW))]


def harms_among(variables: Collection[Any]) -> list[str]:
    """Return the harms that some variables count, from the one that says most to the one that says least."""
    return [*(name for name in (DALYS, "deaths") if name in variables), *outcomes_among(variables), "infections"]


class Frontier(NamedTuple):
    """Each option's `standing`, and the `order` of those on the frontier, from the cheapest up.

    The `ratio` of each of those but the first is the cost of each unit that it averts beyond the one before.
    """

    standing: list[str]
    ratio: PerOption
    order: list[int]

    @classmethod
    def of(cls, cost: PerOption, harm: PerOption) -> "Frontier":
        """Drop each option that costs more and averts no more than another, then each that a dearer one betters."""
        standing, kept = [DOMINATED] * len(cost), list[int]()

        def ratio(cheaper: int, dearer: int) -> float:
            return float((cost[dearer] - cost[cheaper]) / (harm[cheaper] - harm[dearer]))

        for option in np.lexsort((harm, np.round(cost / max(cost.max(), 1e-300), 12))).tolist():
            if kept and harm[option] >= (1 - TOLERANCE) * harm[kept[-1]]:
                continue
            while len(kept) > 1 and ratio(kept[-2], kept[-1]) > ratio(kept[-1], option):
                standing[kept.pop()] = BY_A_MIX
            standing[option] = ON_FRONTIER
            kept.append(option)
        ratios = np.full(len(cost), np.nan)
        ratios[kept[1:]] = [ratio(*pair) for pair in pairwise(kept)]
        return cls(standing, ratios, kept)

    def choice(self, willingness: float | None) -> int:
        """Return the last option whose ratio is within the willingness to pay. Without one it has the least harm."""
        cheapest, *others = self.order
        return [cheapest, *(each for each in others if willingness is None or self.ratio[each] <= willingness)][-1]


def choices(
    cost: Float[np.ndarray, "case option"], harm: Float[np.ndarray, "case option"], willingness: float | None
) -> Int[np.ndarray, " case"]:
    """Return the option to choose in each of several cases, such as draws or horizons."""
    return np.array([Frontier.of(*each).choice(willingness) for each in zip(cost, harm, strict=True)])


def net_benefit(cost: np.ndarray, harm: np.ndarray, willingness: float | None) -> np.ndarray:
    """Return what a choice makes highest: minus the cost and the harm at its price, or else minus the harm."""
    return -harm if willingness is None else -willingness * harm - cost


def discounted(yearly: Float[np.ndarray, "*run year"], rate: float) -> Float[np.ndarray, "*run year"]:
    """Return the present value of everything up to the end of each year. The first year counts in full."""
    return np.cumsum(yearly * (1 + rate) ** -np.arange(yearly.shape[-1], dtype=float), axis=-1)
