"""Why a computation gave up. Kernels return these codes, since they cannot raise, and messages are made from them."""

import enum

import numpy as np
from jax import Array
from jaxtyping import Int

from jaxseir.core.status import StepStatus


class Status(enum.IntEnum):
    """How one lane of a computation ended."""

    OK = StepStatus.OK.value
    TOO_FAST = StepStatus.TOO_FAST.value
    TOO_MANY_STEPS = StepStatus.TOO_MANY_STEPS.value
    NOT_FINITE = StepStatus.NOT_FINITE.value
    PERIOD_TOO_SHORT = enum.auto()
    DELAY_TOO_LONG = enum.auto()
    NEGATIVE_START = enum.auto()
    NO_CONVERGENCE = enum.auto()
    NOT_PROPORTIONAL = enum.auto()
    NEGATIVE_RATE = enum.auto()
    UNSETTLED = enum.auto()

    @property
    def explanation(self) -> str:
        """The cause and its remedy, to follow a colon."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.OK: "nothing went wrong.",
    Status.TOO_FAST: (
        "a rate is too fast for the time steps. Check the units of the periods and rates. If they are meant, and the "
        'solver is not yet an implicit one, give one, as in solver = "Kvaerno5".'
    ),
    Status.TOO_MANY_STEPS: "the tolerance takes too many steps. Loosen it, or choose a solver of higher order.",
    Status.NOT_FINITE: (
        "a flow's rate is not a finite number. Look in the model for a division by zero, or a root or logarithm of a "
        "negative number."
    ),
    Status.PERIOD_TOO_SHORT: (
        "a traced period is below a quarter of the scenario's own, so there is no room for all its jumps. Begin from a "
        "scenario with the shortest period."
    ),
    Status.DELAY_TOO_LONG: (
        "the delay spans more steps, or more periods of a schedule, than can be remembered. Shorten the delay, or "
        "check the units of the other periods and rates."
    ),
    Status.NEGATIVE_START: "the initial state leaves too few people for those who are already waiting out the delay.",
    Status.NOT_PROPORTIONAL: (
        "r0 does not exist, because a flow is not in proportion to the infected when they are few, as with a power "
        "below 1. Use simulate or sweep, or write the incidence so that it is linear near 0."
    ),
    Status.NEGATIVE_RATE: (
        "a flow's rate is negative, so it is not the rate of an event. Write it as two flows, one in each direction."
    ),
    Status.UNSETTLED: (
        "without infection the model does not settle into a state that repeats with its seasons, as when a behaviour "
        "or a population has a cycle of its own. Use simulate or sweep."
    ),
    Status.NO_CONVERGENCE: (
        "no periodic state without infection was found. Check that births and deaths let each population settle, or "
        "are in proportion to its size."
    ),
}


def first_explanation(codes: Int[Array | np.ndarray, " *batch"]) -> str | None:
    """Explain the first failure among some codes, or return None if there is none."""
    return next((Status(code).explanation for code in np.ravel(codes) if code), None)
