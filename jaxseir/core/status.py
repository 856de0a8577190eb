"""How the steps of a run ended. A compiled function cannot raise, so it returns one of these codes for each lane."""

import enum

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int


class StepStatus(enum.IntEnum):
    """The codes of a control. A caller may number its own causes of failure after these."""

    OK = 0
    TOO_FAST = 1
    TOO_MANY_STEPS = 2
    NOT_FINITE = 3


def failing(status: Int[Array, " *lane"], where: Bool[Array, " *lane"], cause: enum.IntEnum) -> Int[Array, " *lane"]:
    """Record a `cause` of failure `where` it holds, in the lanes that have not failed already."""
    return jnp.where((status == StepStatus.OK.value) & where, cause.value, status)
