"""A digest of what a model computes, wherever its code or its constants came from.

It stands for the model in the keys of kept programs and of checkpoints, and a Dask worker's copy must have the same.
It also shows when a variable or a file that the model reads has changed, of which JAX's traces would know nothing.
"""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from jaxseir.errors import InputError
from jaxseir.models.flows import Values, dense
from jaxseir.models.model import Model
from jaxseir.models.survey import generic_point
from jaxseir.xla import Describer, Digest, trace_digest

_FUNCTIONS = ("flows", "outputs", "likelihoods")
#: The digest that each model had when it was first used, for as long as its function exists.
_first_seen: weakref.WeakKeyDictionary[object, dict[object, Digest]] = weakref.WeakKeyDictionary()
_last_loaded: weakref.WeakValueDictionary[tuple[str, tuple[int, ...]], Model] = weakref.WeakValueDictionary()


def model_digest(model: Model, shape: tuple[int, ...]) -> Digest:
    """Digest all that is declared, and a trace of each of the model's functions."""
    if placed := model.placed:
        own = model_digest(placed.model, placed.shape)
        return own._replace(text=hashlib.sha256((own.text + placed.places.digest).encode()).hexdigest())
    y = {name: np.zeros(shape) for name in model.compartments}
    p = {name: np.zeros_like(value) for name, value in generic_point(model, shape)[1].items()}
    number, ends = np.zeros(()), {}

    def rates(y: dict[str, Array], p: dict[str, Array], delayed: Array) -> list[Array]:
        found = list(model.measure(y, p).values())
        for name, flow in model.evaluate(y, p, delayed).items():
            ends[name] = dataclasses.replace(flow, rate=None, given=flow.given is not None)
            found.append(dense(flow.rate, shape * (1 + flow.matrix)))
            found += [] if flow.given is None else [dense(flow.given, shape)]
        return found

    def densities(count: Array, mean: Array, p: dict[str, Array]) -> list[Array]:
        return [density(count, mean, Values(p)) for density in model.likelihoods.values()]

    # JAX's settings belong to a thread, so in a new one a trace does not depend on the caller's.
    with ThreadPoolExecutor(1) as thread:
        parts = [_declared(model), thread.submit(_traced, rates, y, p, np.zeros(shape)).result()]
        if model.likelihoods:
            parts.append(thread.submit(_traced, densities, number, number, p).result())
        if shape:  # A parameter may also have a value for each group, if the model can take that.
            by_group = {name: np.zeros(value.shape or shape) for name, value in p.items()}
            parts.append(thread.submit(_traced, rates, y, by_group, np.zeros(shape)).result()._replace(complete=True))
    return Digest(hashlib.sha256(repr((parts, ends)).encode()).hexdigest(), all(each.complete for each in parts))


def _declared(model: Model) -> Digest:
    names = [field.name for field in dataclasses.fields(model) if field.compare and field.name not in _FUNCTIONS]
    describe = Describer()
    text = describe([[getattr(model, name) for name in names], list(model.outputs), list(model.likelihoods)])
    return Digest(text, describe.complete)


def _traced(function: Callable[..., list[Array]], *point: object) -> Digest:
    """Digest a function with its derivative, since a rule of the user's own for that may hold constants too."""

    def digest(function: Callable[..., object], *arguments: object) -> Digest:
        with jax.numpy_rank_promotion("allow"), jax.disable_jit(False):
            # JAX would leave out an argument that is not used, and with it the places of the others.
            traced = jax.jit(lambda *given: (function(*given), jax.tree.map(jax.lax.neg, given))).trace(*arguments)
            return trace_digest(traced.lower(lowering_platforms=("cpu",)))

    # A user's function may raise anything. A command that needs the part that fails will explain it.
    with contextlib.suppress(Exception):
        return digest(lambda at, along: jax.jvp(function, at, along), point, point)
    with contextlib.suppress(Exception):
        return digest(function, *point)._replace(complete=False)
    return Digest("", complete=False)


def fingerprint(model: Model, shape: tuple[int, ...]) -> str:
    """Return the model's digest, or if that is not complete, a text that matches no other."""
    text = (describe := Describer())(model)
    if describe.complete:  # The model is our own, so it need not be traced.
        return hashlib.sha256(repr((text, shape)).encode()).hexdigest()
    return found.text if (found := model_digest(model, shape)).complete else uuid.uuid4().hex


def lasting_fingerprint(model: Model, shape: tuple[int, ...]) -> str | None:
    """Return the digest of a model from a file, under which its programs are found without tracing them.

    Raises:
        InputError: The model has changed since it was first used, so its older and newer traces would be mixed.
    """
    if placed := model.placed:
        own = lasting_fingerprint(placed.model, placed.shape)
        return own and hashlib.sha256((own + placed.places.digest).encode()).hexdigest()
    if _first_digest(model, shape, now := model_digest(model, shape)) != now:
        raise InputError(
            f"Model {model.name!r} no longer computes what it did when this scenario was made: a variable or a file "
            "that it reads has changed. Make the scenario again, with jaxseir.Scenario or jaxseir.load."
        )
    return now.text if model.source and now.complete else None


def up_to_date(model: Model, shape: tuple[int, ...]) -> Model:
    """Return the model that a new scenario is to hold. Equal models share their traces, so they must compute the same.

    One that has changed since it was first used gets a copy that does not equal it. One from a file that has been run
    again, with the same outcome, is replaced by the model of the earlier run.
    """
    (describe := Describer())(model)
    if describe.complete:
        return model
    if _first_digest(model, shape, now := model_digest(model, shape)) != now:
        model = copy.copy(model)
        object.__setattr__(model, "flows", _alias(model.flows, now))
        _first_digest(model, shape, now)
    if model.source and now.complete:
        earlier = _last_loaded.get((model.source, shape))
        if earlier is not None and _first_digest(earlier, shape, now) == now == model_digest(earlier, shape):
            return earlier
        _last_loaded[model.source, shape] = model
    return model


@functools.lru_cache(8)
def _alias(flows: Callable[..., object], digest: Digest) -> Callable[..., object]:
    """Return the same function as another object, which is the same one for as long as its `digest` is."""
    return functools.update_wrapper(functools.partial(flows), flows, updated=())


def _first_digest(model: Model, shape: tuple[int, ...], now: Digest) -> Digest:
    others = tuple(map(id, (*model.outputs.values(), *model.likelihoods.values())))
    try:
        seen = _first_seen.setdefault(model.flows, {})
    except TypeError:  # It is an object to which no weak reference can be made.
        return now
    return seen.setdefault((shape, _declared(model), others), now)
