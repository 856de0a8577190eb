"""A digest of what a model computes, wherever its code or its constants came from."""

import dataclasses
import hashlib

import jax
import numpy as np
from jax import Array

from jaxseir.models.model import Model, dense
from jaxseir.models.structure import structure

_first_seen: dict[tuple[Model, tuple[int, ...]], str] = {}


def fingerprint(model: Model, shape: tuple[int, ...]) -> str:
    """Trace the flows and the outputs with their derivatives, and digest that trace with all that is declared."""
    y = {name: np.zeros(shape) for name in model.compartments}
    p = {name: np.zeros(shape * 2 if declared.matrix else ()) for name, declared in model.parameters.items()}

    def rates(y: dict[str, Array], p: dict[str, Array]) -> list[Array]:
        flows = [dense(flow.rate, shape * (1 + flow.matrix)) for flow in model.evaluate(y, p).values()]
        given = [dense(flow.given, shape) for flow in model.evaluate(y, p).values() if flow.given is not None]
        return [*flows, *given, *model.measure(y, p).values()]

    with jax.numpy_rank_promotion("allow"):
        trace = jax.jit(lambda at, along: jax.jvp(rates, at, along), keep_unused=True).lower((y, p), (y, p)).as_text()
    names = [field.name for field in dataclasses.fields(model) if field.name not in ("flows", "outputs", "source")]
    declared = [getattr(model, name) for name in names], list(model.outputs), structure(model, shape).flows
    return hashlib.sha256(repr((trace, declared)).encode()).hexdigest()


def lasting_fingerprint(model: Model, shape: tuple[int, ...]) -> str | None:
    """Return the fingerprint of a model from a file, if it is still what it was when this process first took it.

    A model that was built in Python gets none, because it may have been traced before a variable that it reads changed.
    """
    if not model.source:
        return None
    now = fingerprint(model, shape)
    return now if _first_seen.setdefault((model, shape), now) == now else None
