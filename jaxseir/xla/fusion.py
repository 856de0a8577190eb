"""A whole time step as one loop over the lanes, with every stage held in registers.

XLA's loops on a CPU have one output each, so a step becomes several loops that pass their stages through memory and
repeat each other's arithmetic. The exception is a reduction of several arrays at once. So `fuse` replays a step row
by row, and ends it in a sum over an axis of length one. That changes no number, and draws the whole step into that
loop. The effort "fused" tells the compiler to leave such a sum in. On a GPU it drops the sum, and fuses by itself.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jaxtyping import PyTree

from jaxseir.arrays import PerLane, Tree
from jaxseir.xla.compiling import broadcasting
from jaxseir.xla.efforts import Effort
from jaxseir.xla.switches import PLAIN
from jaxseir.xla.unrolling import CALLS, TRANSCENDENTAL, CannotUnrollError, Unroller

#: The rows of a state past which a fused step takes longer to compile than it saves.
MOST_FUSED_ROWS = 24


def fuse(step: Callable[..., Tree]) -> Callable[..., Tree]:
    """Return `step(carry, ...)` as one loop where it can be one, and otherwise as it is.

    Every array of the carry must have lanes. A forward derivative of the result is one loop too.
    """

    @eqx.filter_custom_jvp
    def fused(inputs: tuple[PyTree, ...]) -> Tree:
        return _replayed(step, *inputs)

    @fused.def_jvp
    @broadcasting
    def derivative(primals: tuple[tuple[PyTree, ...]], tangents: tuple[tuple[PyTree, ...]]) -> tuple[Tree, Tree]:
        (carry, *arguments), (carry_tangent, *argument_tangents) = primals[0], tangents[0]

        def both(pair: tuple[Tree, Tree], arguments: list[PyTree], tangents: list[PyTree]) -> tuple[Tree, Tree]:
            after, tangent = eqx.filter_jvp(step, (pair[0], *arguments), (pair[1], *tangents))
            return after, _filled(after, tangent)

        return _replayed(both, (carry, _filled(carry, carry_tangent)), arguments, argument_tangents)

    return step if PLAIN else lambda *inputs: fused(inputs)


def _replayed(step: Callable[..., Tree], carry: Tree, *arguments: PyTree) -> Tree:
    leaves, structure = jax.tree.flatten(carry)
    unroller = Unroller(width=leaves[0].shape[-1])
    try:
        inputs = [unroller.split(value) for value in (*leaves, *jax.tree.leaves(arguments))]
        outputs = unroller.replay(jax.make_jaxpr(step)(carry, *arguments), inputs)
    except CannotUnrollError:
        return step(carry, *arguments)
    if not (changed := [i for i, value in enumerate(outputs) if value is not inputs[i]]):
        return carry
    rows = iter(in_one_loop([jnp.broadcast_to(row, unroller.width) for i in changed for row in outputs[i].flat]))
    for i in changed:
        leaves[i] = jnp.stack([next(rows) for _ in outputs[i].flat]).reshape(leaves[i].shape)
    return jax.tree.unflatten(structure, leaves)


def _filled(values: Tree, tangents: Tree) -> Tree:
    """Put zeros where a real value has no tangent."""
    return jax.tree.map(
        lambda v, t: jnp.zeros_like(v) if t is None and eqx.is_inexact_array(v) else t, values, tangents
    )


def fused_effort(field: Callable[..., Array], *arguments: PyTree, brief: bool) -> Effort:
    """Choose the effort for a kernel that takes fused steps of `field(*arguments)`.

    Where XLA has its older code generator, that compiles in some 60% of the time, which suits a kernel whose runs are
    `brief`. It does not vectorise exp and its kin, so a field that uses them gets the newer one.
    """
    return "fused quickly" if brief and all(map(_is_rational, jax.make_jaxpr(field)(*arguments).eqns)) else "fused"


def in_one_loop(rows: list[PerLane]) -> list[PerLane]:
    """Return the rows unchanged, as the outputs of one reduction."""
    return lax.reduce([row[None] for row in rows], [-0.0] * len(rows), lambda a, b: list(map(lax.add, a, b)), (0,))


def _is_rational(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    return all(map(_is_rational, equation.params[CALLS[name]].eqns)) if name in CALLS else name not in TRANSCENDENTAL
