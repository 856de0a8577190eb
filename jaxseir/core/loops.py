"""Loops whose length is not known while tracing, with derivatives in both modes and of any order.

JAX differentiates its own `while_loop` forwards only. Equinox's checkpointed loop has a reverse mode but no forward
mode, and its bounded loop costs as much memory as the longest run that it allows.

The derivative of this loop is a `LinearMap`. Applied, it carries a tangent through the passes. Transposed, it goes
through them backwards, so a gradient costs a few times the loop itself however many values the loop reads.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxseir.arrays import Tree
from jaxseir.core.derivatives import Arrays, LinearMap

Count = Int[Array, ""]
#: One pass of a loop. It takes the arrays that the loop reads and those that it carries, and returns the latter.
Pass = Callable[[Arrays, Arrays], Arrays]

#: The reverse pass holds the states of so many consecutive passes, and as many checkpoints from which to compute more.
_STORED = 64


def while_loop(going: Callable[[Tree], Bool[Array, ""]], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    """Act as `lax.while_loop`."""
    leaves, structure = jax.tree.flatten(first)

    def flat_body(_: Array, *leaves: Array) -> Arrays:
        after = body(jax.tree.unflatten(structure, leaves))
        return [going(after), *jax.tree.leaves(after)]

    carry = [jnp.asarray(leaf) for leaf in (going(first), *leaves)]
    traced = jax.make_jaxpr(flat_body)(*carry)
    one_pass = functools.partial(_evaluate, traced.jaxpr)
    return jax.tree.unflatten(structure, _repeat((list(map(jnp.asarray, traced.consts)), carry), one_pass)[0][1:])


def fori_loop(lower: Count | int, upper: Count, body: Callable[[Count, Tree], Tree], first: Tree) -> Tree:
    """Act as `lax.fori_loop`."""
    start = jnp.asarray(lower, int), first
    return while_loop(lambda at: at[0] < upper, lambda at: (at[0] + 1, body(*at)), start)[1]


def _evaluate(jaxpr: Any, constants: Arrays, carry: Arrays) -> Arrays:  # noqa: ANN401 (JAX's class has moved)
    return list(map(jnp.asarray, jax.core.eval_jaxpr(jaxpr, constants, *carry)))


@eqx.filter_custom_jvp
def _repeat(inputs: tuple[Arrays, Arrays], one_pass: Pass) -> tuple[Arrays, Count]:
    """Repeat a pass while the first array that it carries is true. Return the last carry, and count the passes."""
    constants, first = inputs
    start = first, jnp.zeros((), int)
    return lax.while_loop(lambda at: at[0][0], lambda at: (one_pass(constants, at[0]), at[1] + 1), start)


@_repeat.def_jvp
def _repeat_jvp(primals: tuple[Any, Pass], tangents: tuple[Any, None]) -> tuple[tuple[Arrays, Count], Any]:
    ((constants, first), one_pass), ((of_constants, of_first), _) = primals, tangents
    last, count = _repeat((constants, first), one_pass)
    linearised = _Linearised(one_pass, tuple(tangent is not None for tangent in of_constants))
    of_first = [jnp.zeros_like(a) if d is None else d for a, d in zip(first, of_first, strict=True) if _is_real(a)]
    given = [count, *constants, *first], [tangent for tangent in of_constants if tangent is not None] + of_first
    of_last = iter(LinearMap(linearised.forwards, linearised.backwards, len(of_first))(*given))
    return (last, count), ([next(of_last) if _is_real(a) else None for a in last], None)


def _is_real(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def _replaced(arrays: Arrays, chosen: Sequence[bool], new: Sequence[Array]) -> Arrays:
    replacements = iter(new)
    return [next(replacements) if is_chosen else old for old, is_chosen in zip(arrays, chosen, strict=True)]


class _Linearised(NamedTuple):
    """The derivative of a loop in its `perturbed` constants and in the real numbers that it carries.

    Both directions take as their `point` the count of passes, the constants and the first carry.
    """

    one_pass: Pass
    perturbed: tuple[bool, ...]

    def forwards(self, point: Arrays, tangents: Arrays) -> Arrays:
        count, constants, first = self._split(point)
        of_constants, of_first = tangents[: sum(self.perturbed)], tangents[sum(self.perturbed) :]

        def carried(_: Count, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            function, at = self._at(constants, state[0])
            _, tangent, after = jax.jvp(function, at, (of_constants, state[1]), has_aux=True)
            return after, tangent

        return fori_loop(0, count, carried, (first, of_first))[1]

    def backwards(self, point: Arrays, cotangents: Arrays) -> Arrays:
        count, constants, first = self._split(point)
        stretches = -(-count // _STORED)
        spacing = _STORED * -(-stretches // _STORED)

        def put(store: Arrays, slot: Count, carry: Arrays) -> Arrays:
            return [lax.dynamic_update_index_in_dim(a, new, slot, 0) for a, new in zip(store, carry, strict=True)]

        def recompute(i: Count, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            carry, store = state
            # The checkpoints follow the recent states. Until its own pass, each is overwritten by those before it.
            store = put(put(store, i % _STORED, carry), _STORED - (-i // spacing), carry)
            return self.one_pass(constants, carry), store

        def one_stretch(done: Count, state: tuple[Arrays, Arrays, Arrays]) -> tuple[Arrays, Arrays, Arrays]:
            of_constants, of_carry, store = state
            begin = (stretches - 1 - done) * _STORED
            end, checkpoint = jnp.minimum(begin + _STORED, count), jnp.where(done > 0, begin // spacing, 0)
            resumed = [a[_STORED + checkpoint] for a in store]
            store = fori_loop(checkpoint * spacing, end, recompute, (resumed, store))[1]

            def back(j: Count, cotangents: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
                function, at = self._at(constants, [a[end - 1 - j - begin] for a in store])
                more, earlier = jax.vjp(function, *at, has_aux=True)[1](cotangents[1])
                return jax.tree.map(jnp.add, cotangents[0], more), earlier

            return *fori_loop(0, end - begin, back, (of_constants, of_carry)), store

        none = [jnp.zeros_like(a) for a, perturbed in zip(constants, self.perturbed, strict=True) if perturbed]
        store = [jnp.broadcast_to(a, (2 * _STORED + 1, *a.shape)) for a in first]
        of_constants, of_first, _ = fori_loop(0, stretches, one_stretch, (none, cotangents, store))
        return of_constants + of_first

    def _split(self, point: Arrays) -> tuple[Count, Arrays, Arrays]:
        point = list(map(jnp.asarray, point))  # JAX may have turned a known one into a Python number.
        return point[0], point[1 : 1 + len(self.perturbed)], point[1 + len(self.perturbed) :]

    def _at(self, constants: Arrays, carry: Arrays) -> tuple[Callable[..., Any], tuple[Arrays, Arrays]]:
        """Return one pass as a function of the arrays that have derivatives, and those arrays."""
        real = list(map(_is_real, carry))

        def function(varied: Arrays, reals: Arrays) -> tuple[Arrays, Arrays]:
            after = self.one_pass(_replaced(constants, self.perturbed, varied), _replaced(carry, real, reals))
            return list(filter(_is_real, after)), after

        varied = [a for a, perturbed in zip(constants, self.perturbed, strict=True) if perturbed]
        return function, (varied, list(filter(_is_real, carry)))
