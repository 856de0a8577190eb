"""Try a model's function, to learn which flows it has and to explain its faults."""

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxseir.arrays import Value
from jaxseir.errors import InputError, suggest
from jaxseir.models.faults import describe_fault, explain_fault
from jaxseir.models.flows import TIME, Flow, Operand
from jaxseir.models.model import Model

_KINKS = {"min", "max", "abs", "clamp", "sign", "floor", "ceil", "round", "lt", "le", "gt", "ge"}
#: The values at which the signs of the flows are tried.
_TRIALS = 32


class Survey(NamedTuple):
    """What one trace of a model's function shows.

    `flows` holds each flow without its rate, and `read` names the compartments on which some rate depends. A model is
    `kinked` if a rate takes a minimum, a maximum or a choice that depends on the state. The `signed` flows are those
    whose rates were found to be negative at some values.
    """

    flows: dict[str, Flow]
    read: frozenset[str]
    kinked: bool
    signed: tuple[str, ...] = ()


@functools.lru_cache(64)
def survey(model: Model, shape: tuple[int, ...]) -> Survey:
    """Trace `model` with compartments of this `shape`. Raise `InputError` if it is faulty."""
    if placed := model.placed:
        own = survey(placed.model, placed.shape)
        return own._replace(flows=placed.spread_flows(own.flows))
    y, p = generic_point(model, shape)
    found = _trace(model, y, p, shape)
    _check_infections(model, found.flows)
    _check_roles(model, found)
    _check_outputs(model, found.flows, y, p, shape)
    uninfected = {name: value * (name not in model.infected) for name, value in y.items()}
    for name, rate in rates(model, uninfected, p).items():
        flow = found.flows[name]
        if {flow.source, flow.target} & set(model.infected) and np.any(np.abs(rate) > 0):
            if model.as_field is not None:
                raise InputError(
                    f"Model {model.name!r}: {flow.target or flow.source} changes when nobody is infected. If infection "
                    'comes from outside, make that a parameter, as in Parameter("rate", 1, imports=True). Otherwise '
                    "check which compartments are `infected`."
                )
            raise InputError(
                f"Model {model.name!r}: flow {name!r} runs when nobody is infected. If it brings infection "
                "from outside, declare its parameter with imports=True. Otherwise add its source to `infected` if that "
                "holds infection, or make its rate a number of people a year, and not a rate for each person."
            )
    return found._replace(signed=_signed(model, shape) if model.infected else ())


def generic_point(model: Model, shape: tuple[int, ...]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return a state and parameters, without imports, at which no rate vanishes or cancels by coincidence."""
    random = np.random.default_rng(0)
    y = {name: random.uniform(100, 200, shape) for name in model.compartments}
    groups = model.placed.shape if model.placed else shape
    p = {name: parameter.generic(groups, random) for name, parameter in model.parameters.items()}
    if form := model.imported or model.as_field:
        p[TIME] = np.asarray(form.generic_time)
    return y, p


def rates(
    model: Model, y: Mapping[str, Value], p: Mapping[str, Value], delayed: Operand = None
) -> dict[str, np.ndarray]:
    """Return each flow's rate at known values, even while something else is being traced.

    NumPy's arrays are tried first, since JAX would compile each operation. They are read-only, as JAX's are.
    """

    def on(convert: Callable[[Value], Value]) -> dict[str, np.ndarray]:
        flows = model.evaluate(*jax.tree.map(convert, (dict(y), dict(p), delayed)))
        return {name: np.asarray(flow.rate) for name, flow in flows.items()}

    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        try:
            return on(lambda value: np.broadcast_to(value, np.shape(value)))
        except (AttributeError, TypeError, ValueError, IndexError):  # The model counts on JAX's own arrays.
            return on(jax.numpy.asarray)


def rates_per_head(model: Model, y: Mapping[str, Value], p: Mapping[str, Value]) -> dict[str, np.ndarray]:
    """Return the size of each flow that has a source, for each individual there. No compartment may be empty.

    The change of a field's compartment is net of its gains, so there it is the slope in that compartment.
    """
    flows, found, per_head = survey(model, np.shape(y[model.susceptible])).flows, rates(model, y, p), {}
    for name, flow in flows.items():
        if (source := flow.source) is not None:
            rate = found[name].sum(axis=1) if flow.matrix else found[name]
            if not model.is_reported(name) and flow.target is None:
                rate = (rates(model, {**y, source: y[source] * (1 + 1e-6)}, p)[name] - rate) / 1e-6
            with np.errstate(all="ignore"):
                per_head[name] = np.nan_to_num(np.abs(rate) / y[source])
    return per_head


def _trace(model: Model, y: dict[str, np.ndarray], p: dict[str, np.ndarray], shape: tuple[int, ...]) -> Survey:
    found: dict[str, Flow] = {}

    def run(compartments: list[jax.Array], p: dict[str, jax.Array]) -> list[Operand]:
        flows = model.as_written(dict(zip(y, compartments, strict=True)), p)
        if not isinstance(flows, Mapping) or not flows:
            raise InputError(f"Model {model.name!r} returns {type(flows).__name__}. Return {{name: Flow(...)}}.")
        for name, flow in flows.items():
            _check_flow(model, name, flow, shape)
            found[name] = replace(flow, rate=None, given=None if flow.given is None else True)
        return [flow.rate for flow in flows.values()]

    try:
        jaxpr = jax.make_jaxpr(run)(list(y.values()), p).jaxpr
    except InputError:
        raise
    except Exception as error:
        raise InputError(explain_fault(model.name, model.flows, error)) from error
    needed = {variable for variable in jaxpr.outvars if isinstance(variable, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(variable for variable in equation.invars if isinstance(variable, core.Var))
    read = frozenset(name for name, variable in zip(y, jaxpr.invars, strict=False) if variable in needed)
    return Survey(found, read, _has_kink(jaxpr, set(jaxpr.invars[: len(y)])))


def _signed(model: Model, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Name the flows that are negative at any of some seeded values, of every size and at both ends of a fraction."""
    random, (y, p), found = np.random.default_rng(0), generic_point(model, shape), set[str]()

    def draw(like: np.ndarray, unit: str = "people") -> np.ndarray:
        exponent = random.uniform(-8, 12) + random.uniform(-1, 1, like.shape)
        if unit == "real" and not (model.as_field or model.imported):
            return np.asarray(10**exponent * random.choice([-1, 1], like.shape))
        return np.asarray(random.beta(0.1, 0.1, like.shape) if unit == "fraction" else 10**exponent)

    for _ in range(_TRIALS):
        units = {name: each.unit for name, each in model.parameters.items() if each.skeleton is None}
        values = p | {name: draw(p[name], unit) for name, unit in units.items()}
        tried = rates(model, {name: draw(value) for name, value in y.items()}, values)
        found |= {name for name, rate in tried.items() if np.any(rate < 0)}
    return tuple(name for name in tried if name in found and model.is_reported(name))


def _has_kink(jaxpr: core.Jaxpr, varying: set[core.Var]) -> bool:
    for equation in jaxpr.eqns:
        if varying.intersection(variable for variable in equation.invars if isinstance(variable, core.Var)):
            inner = core.jaxprs_in_params(equation.params)
            if equation.primitive.name in _KINKS or any(_has_kink(each, set(each.invars)) for each in inner):
                return True
            varying.update(equation.outvars)
    return False


def _check_roles(model: Model, found: Survey) -> None:
    place = f"Model {model.name!r}"
    for name in model.tallies:
        if name in found.read or any(flow.source == name for flow in found.flows.values()):
            raise InputError(f"{place}: {name} is listed under tallies, but a flow leaves it or reads it. Unlist it.")
    for name, flow in found.flows.items():
        ends = {flow.source, flow.target} - {None, *model.tallies}
        if ends & set(model.not_people) and ends - set(model.not_people):
            raise InputError(
                f"{place}: flow {name!r} moves between people and a compartment that is not_people. Give it None as "
                'one end, as in Flow(None, "B", shedding).'
            )
        if flow.infection and (flow.target not in model.infected or flow.source in model.infected):
            raise InputError(f"{place}: flow {name!r} has infection=True, so it must enter the infected from outside.")


def _check_outputs(
    model: Model, flows: Mapping[str, Flow], y: Mapping[str, Value], p: Mapping[str, Value], shape: tuple[int, ...]
) -> None:
    for name, output in model.outputs.items():
        place, alone = f"Model {model.name!r}: output {name!r}", copy.copy(model)
        if name in (*flows, "pulse_vaccination") or name.startswith("log10_"):
            raise InputError(f"{place} has the name of a flow or of a logarithm in a result. Rename it.")
        object.__setattr__(alone, "outputs", {name: output})
        try:
            found = jax.eval_shape(alone.measure, y, p)[name].shape
        except Exception as error:
            raise InputError(f"{place} {describe_fault(error)} It must be a JAX function of (y, p).") from error
        if found not in ((), shape):
            raise InputError(
                f"{place} has the shape {found}. Give one number{', or one for each group' if shape else ''}."
            )


def _check_infections(model: Model, flows: dict[str, Flow]) -> None:
    if model.counts_infections and not any(map(model.is_infection, flows.values())):
        raise InputError(f"Model {model.name!r} has no flow into {list(model.infected)} from outside them. Add one.")
    if (remembered := model.memory.flow) is not None:
        delayed = flows.get(remembered)
        for name, flow in flows.items():
            if delayed and flow.target == delayed.target and (flow.shift or flow.matrix):
                raise InputError(
                    f"Model {model.name!r}: flow {name!r} moves people between groups within the fixed delay, so those "
                    f"who end it are no longer one group's infections of one delay ago. Leave {flow.target} out of "
                    "that movement, which changes little if the delay is short."
                )
        entering = [name for name, flow in flows.items() if delayed and flow.target == delayed.target]
        if delayed is None or not model.is_infection(delayed) or len(entering) > 1:
            raise InputError(
                f"Model {model.name!r}: the delayed flow {remembered!r} must be a new infection, and the only "
                "flow into its target."
            )


def _check_flow(model: Model, name: str, flow: object, shape: tuple[int, ...]) -> None:
    place = f"Model {model.name!r}: flow {name!r}"
    taken = (*model.compartments, *(f"log10_{name}" for name in model.infected), "time", "group", "pulse_vaccination")
    if not str(name).isidentifier() or name in taken:
        raise InputError(f"{place} needs a name of one word other than those that a result uses: {', '.join(taken)}.")
    if not isinstance(flow, Flow):
        raise InputError(f"{place} is a {type(flow).__name__}. Give Flow(source, target, rate).")
    for end in (flow.source, flow.target):
        if end is not None and end not in model.compartments:
            raise InputError(f"{place} names the unknown compartment {end!r}. {suggest(end, model.compartments)}")
    if not isinstance(flow.rate, int | float | np.ndarray | jax.Array):
        raise InputError(f"{place} has a {type(flow.rate).__name__} as its rate. Give a number or an array.")
    if flow.given is not None and (not flow.doses or np.shape(flow.given) not in ((), shape)):
        raise InputError(f"{place} has given=. That needs doses=True, and a rate of a compartment's shape, {shape}.")
    if (flow.shift or flow.matrix) and not shape:
        raise InputError(f"{place} moves people between groups, which needs a model with grouped=True.")
    if flow.matrix and (flow.shift or flow.source is None or flow.target is None):
        raise InputError(f"{place} has matrix=True. Give it a source and a target, and no shift.")
    if flow.matrix and np.shape(flow.rate) != shape * 2:
        raise InputError(f"{place} has a rate of shape {np.shape(flow.rate)}. With matrix=True, give {shape * 2}.")
    if not flow.matrix and np.shape(flow.rate) != shape and not _follows_parameters(model, name, shape):
        hint = ", or matrix=True for a rate from each group to each" if shape and np.ndim(flow.rate) == 2 else ""
        raise InputError(
            f"{place} has a rate of shape {np.shape(flow.rate)}. Give a compartment's shape, {shape}{hint}."
        )


def _follows_parameters(model: Model, flow: str, shape: tuple[int, ...]) -> bool:
    """Return whether a flow has a rate for each group once some parameter has a value for each.

    Any other single number, such as the births of the whole population, does not say which groups it is meant for.
    """
    y, p = generic_point(model, shape)
    for name in (name for name, value in p.items() if value.shape != shape * 2):
        with contextlib.suppress(TypeError, ValueError):  # The model may need this parameter to be one number.
            rate = jax.eval_shape(lambda y, p: model.as_written(y, p)[flow].rate, y, p | {name: np.ones(shape)})
            if rate.shape == shape:
                return True
    return False
