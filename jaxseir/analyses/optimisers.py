"""The option by which `fit` and `design` take an Optax optimiser."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxseir.errors import InputError, suggest
from jaxseir.options import Custom

if TYPE_CHECKING:
    import optax

_EXAMPLE = 'Give one such as optax.adam(0.02), or in a file { name = "adam", learning_rate = 0.02 }.'


def _optimiser(value: object, place: str) -> "optax.GradientTransformation":
    import optax

    if not isinstance(value, str | Mapping | optax.GradientTransformation):
        raise InputError(f"{place} = {value!r} is not an Optax optimiser. {_EXAMPLE}")
    try:
        optimiser = value if isinstance(value, optax.GradientTransformation) else _named(value, place)
        update = optax.with_extra_args_support(optimiser).update
        jax.eval_shape(lambda x: update(x, optimiser.init(x), x, value=x[0], grad=x, value_fn=jnp.sum), jnp.zeros(2))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{place} = {value!r} cannot take a step: {str(error).splitlines()[0]}. {_EXAMPLE}") from None
    return optimiser


def _named(value: str | Mapping[str, object], place: str) -> "optax.GradientTransformation":
    import optax

    settings = dict(value) if isinstance(value, Mapping) else {"name": value}
    name = settings.pop("name", None)
    known = [
        key
        for key, function in inspect.getmembers(optax, inspect.isfunction)
        if function.__module__ == optax.adam.__module__
    ]
    if name not in known:
        raise InputError(f"{place} = {value!r} does not name one of Optax's optimisers. {suggest(name, known)}")
    return getattr(optax, str(name))(**settings)


OPTIMISER = Custom(_optimiser, str, Mapping)
