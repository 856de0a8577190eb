"""Which kinds of model, verbs and features work together, and a few cases that hold every such pair between them.

`test_pairs.py` tries each case and each refusal, and `tools/what_works.py` makes the manual's table from this file.
"""

import random
from itertools import combinations, product
from typing import NamedTuple

KINDS = ("built in", "flows", "field", ".ode", "SBML", "delay")
VERBS = ("simulate", "thresholds", "sweep", "orbits", "fit", "design", "compare", "risk")
FEATURES = ("ages", "places", "pulses", "campaigns", "tables", "stiff solver", "uncertainty")


class Limit(NamedTuple):
    """Some `pairs` that are refused with these `words`, and the `reason` as the manual gives it."""

    pairs: list[tuple[str, str]]
    words: str
    reason: str


REFUSED = [
    Limit(
        [("field", "ages"), (".ode", "ages"), ("SBML", "ages")],
        "how people of different ages mix",
        "Each compartment is one number, and nothing says how people of different ages mix or grow older. Write the "
        "ages into the equations, or write the model as flows with groups.",
    ),
    Limit(
        [("field", "risk"), (".ode", "risk")],
        "net change",
        "The equations give only net changes, and many different sets of random events have the same ones. Write "
        "flows, or SBML reactions.",
    ),
    Limit(
        [("delay", "risk")],
        "no random event",
        "The end of a fixed delay is not a random event with a rate, so the model is no Markov chain. A chain of "
        "stages comes close to it.",
    ),
    Limit(
        [("delay", "orbits")],
        "a whole history",
        "The state of a delay equation is a whole history, so its period map has no matrix. `sweep` finds the stable "
        "cycles, and `thresholds --critical` the threshold.",
    ),
]

#: Pairs that work in a way of their own, and how.
QUALIFIED = [
    Limit(
        [("thresholds", "tables"), ("sweep", "tables"), ("orbits", "tables")],
        "needs a periodic scenario",
        "A table does not repeat, so it has no long run. Hold it at one date with `freeze`.",
    ),
    Limit(
        [("sweep", "uncertainty"), ("orbits", "uncertainty")],
        "",
        "Attractors cannot be averaged over draws. Each of a fit's `draws()` is a scenario that these verbs take, and "
        "an uncertain value can be one more axis.",
    ),
    Limit(
        [("delay", "uncertainty")],
        "",
        "A fit keeps one state for each draw, and a delay equation goes on from a whole history. So its draws serve "
        "`thresholds` and `design`, and no run from the end of the data.",
    ),
    Limit(
        [("delay", "ages")],
        "",
        "Write flows with groups and a `Delay`. People end the delay in the group in which they began it, so those "
        "who wait do not age.",
    ),
]


class Case(NamedTuple):
    kind: str
    verb: str
    features: tuple[str, ...]

    def __str__(self):
        return "-".join((self.kind, self.verb, *self.features)).replace(" ", "_")

    @property
    def pairs(self):
        return set(combinations((self.kind, self.verb, *self.features), 2))

    @property
    def goes_on_from_a_delay(self):
        is_projection = self.verb in ("simulate", "compare") or (self.verb == "design" and "tables" in self.features)
        return self.kind == "delay" and "uncertainty" in self.features and is_projection


REFUSED_PAIRS = {pair for limit in REFUSED for pair in limit.pairs}
ALL_PAIRS = {*product(KINDS, VERBS), *product(KINDS + VERBS, FEATURES), *combinations(FEATURES, 2)}


def covering(seed):
    """Return a case for each kind and verb, with those two or three features that add the most pairs not yet tried."""
    left, cases = ALL_PAIRS - REFUSED_PAIRS, []
    every = [Case(*each) for each in product(KINDS, VERBS, [*combinations(FEATURES, 2), *combinations(FEATURES, 3)])]
    random.Random(seed).shuffle(every)
    held = {case: case.pairs for case in every if not (case.pairs & REFUSED_PAIRS or case.goes_on_from_a_delay)}
    while left:
        cases.append(max(held, key=lambda case: (case[:2] in left, len(held[case] & left), -len(case.features))))
        left -= cases[-1].pairs
    return cases
