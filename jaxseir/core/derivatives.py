"""Derivatives that JAX can take in either mode, for computations that it cannot transpose itself."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float, PyTree

from jaxseir.xla import broadcasting

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Arrays = list[Array]


@dataclass(frozen=True, eq=False)  # JAX refers weakly to a callable parameter of a primitive, so this is no tuple.
class LinearMap:
    """A linear map that is given with its transpose. JAX's `linear_call` is the same, but cannot be batched.

    Attributes:
        forwards: Takes some fixed arrays and the tangents, and returns the tangents of the results.
        backwards: Takes the fixed arrays and the cotangents of the results, and returns one for each tangent.
        results: How many results there are. They have the shapes of the last so many tangents.
    """

    forwards: Callable[[Arrays, Arrays], Arrays]
    backwards: Callable[[Arrays, Arrays], Arrays]
    results: int

    def __call__(self, fixed: Arrays, tangents: Arrays) -> Arrays:
        return _linear_map.bind(*fixed, *tangents, linear=self, fixed=len(fixed))


def _apply(*arrays: Array, linear: LinearMap, fixed: int) -> Arrays:
    return linear.forwards(list(arrays[:fixed]), list(arrays[fixed:]))


def _shapes(*shapes: Any, linear: LinearMap, fixed: int) -> list[Any]:  # noqa: ANN401 (JAX's abstract values)
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in shapes[len(shapes) - linear.results :]]


def _transpose(cotangents: Arrays, *arrays: Array, linear: LinearMap, fixed: int) -> list[Array | None]:
    found = linear.backwards(list(arrays[:fixed]), list(map(ad.instantiate_zeros, cotangents)))
    wanted = map(ad.is_undefined_primal, arrays[fixed:])
    return [*[None] * fixed, *(each if is_wanted else None for each, is_wanted in zip(found, wanted, strict=True))]


def _differentiate(arrays: Arrays, tangents: Arrays, *, linear: LinearMap, fixed: int) -> tuple[Arrays, Arrays]:
    given = tuple(None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents)
    results, changes = eqx.filter_jvp(functools.partial(_apply, linear=linear, fixed=fixed), tuple(arrays), given)
    return results, [jnp.zeros_like(a) if d is None else d for a, d in zip(results, changes, strict=True)]


def _batch(arrays: Arrays, axes: Sequence[int | None], *, linear: LinearMap, fixed: int) -> tuple[Arrays, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    tangents = [batching.bdim_at_front(a, axis, size) for a, axis in zip(arrays[fixed:], axes[fixed:], strict=True)]
    forwards, backwards = (jax.vmap(each, (list(axes[:fixed]), 0)) for each in (linear.forwards, linear.backwards))
    return LinearMap(forwards, backwards, linear.results)(list(arrays[:fixed]), tangents), [0] * linear.results


_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(_apply)
_linear_map.def_abstract_eval(_shapes)
mlir.register_lowering(_linear_map, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_transposes[_linear_map] = _transpose
ad.primitive_jvps[_linear_map] = _differentiate
batching.primitive_batchers[_linear_map] = _batch


def through_jacobian(function: Callable[[Inputs], Outputs]) -> Callable[[Inputs], Outputs]:
    """Give a function of one pytree a reverse derivative by way of its forward-mode Jacobian.

    The cost grows with the number of inputs that are perturbed. This serves delay equations, whose state holds
    thousands of past steps: the reverse pass of `loops` would store and transpose all of them at every step.
    """

    @eqx.filter_custom_jvp
    def wrapped(inputs: Inputs) -> Outputs:
        return function(inputs)

    @wrapped.def_jvp
    @broadcasting
    def derivative(primals: tuple[Inputs], tangents: tuple[Inputs]) -> tuple[Outputs, PyTree]:
        perturbed = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], tangents[0])
        varied, fixed = eqx.partition(primals[0], perturbed)
        flat, unravel = ravel_pytree(varied)

        def with_jacobian(parts: tuple[Float[Array, " input"], PyTree]) -> tuple[PyTree, Outputs]:
            def real_and_all(flat: Float[Array, " input"]) -> tuple[PyTree, Outputs]:
                outputs = function(eqx.combine(unravel(flat), parts[1]))
                return eqx.filter(outputs, eqx.is_inexact_array), outputs

            return jax.jacfwd(real_and_all, has_aux=True)(parts[0])

        jacobian, outputs = through_jacobian(with_jacobian)((flat, fixed))
        direction = ravel_pytree(tangents[0])[0]
        return outputs, jax.tree.map(lambda block: jnp.tensordot(block, direction, 1), jacobian)

    return wrapped


@jax.custom_jvp
def first_order_only(value: Array) -> Array:
    """Return a value of which only the first derivative is right. Its second is NaN, and not a plausible number."""
    return value


@jax.custom_jvp
def _one_without_slope(value: Array) -> Array:
    return jnp.ones_like(value)


first_order_only.defjvps(lambda tangent, _, value: tangent * _one_without_slope(value))
_one_without_slope.defjvps(lambda tangent, _, value: tangent * jnp.nan)
