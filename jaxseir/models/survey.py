"""Try a model's function, to learn which flows it has and to explain its faults."""

import ast
import contextlib
import copy
import functools
import linecache
import traceback
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxseir.arrays import Value
from jaxseir.errors import InputError, suggest
from jaxseir.models.model import Flow, Model, Operand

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
    y, p = generic_point(model, shape)
    found = _trace(model, y, p, shape)
    _check_infections(model, found.flows)
    _check_roles(model, found)
    _check_outputs(model, found.flows, y, p, shape)
    uninfected = {name: value * (name not in model.infected) for name, value in y.items()}
    for name, rate in rates(model, uninfected, p).items():
        flow = found.flows[name]
        if {flow.source, flow.target} & set(model.infected) and np.any(np.abs(rate) > 0):
            raise InputError(
                f"Model {model.name!r}: flow {name!r} runs when nobody is infected. If it brings infection "
                "from outside, declare its parameter with imports=True. Otherwise add its source to `infected` if that "
                "holds infection, or make its rate a number of people a year, and not a rate for each person."
            )
    return found._replace(signed=_signed(model, shape))


def generic_point(model: Model, shape: tuple[int, ...]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return a state and parameters, without imports, at which no rate vanishes or cancels by coincidence."""
    random = np.random.default_rng(0)
    y = {name: random.uniform(100, 200, shape) for name in model.compartments}
    p = {
        name: np.asarray(random.uniform(0.2, 0.8, shape * 2 if parameter.matrix else ()) * (not parameter.imports))
        for name, parameter in model.parameters.items()
    }
    return y, p


def rates(model: Model, y: Mapping[str, Value], p: Mapping[str, Value]) -> dict[str, np.ndarray]:
    """Return each flow's rate at known values, even while something else is being traced."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        if not model.is_built_in:  # A user's model may count on JAX's methods.
            y, p = jax.tree.map(jax.numpy.asarray, (dict(y), dict(p)))
        return {name: np.asarray(flow.rate) for name, flow in model.evaluate(y, p).items()}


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
        raise InputError(_explain(model, error)) from error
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
        return np.asarray(random.beta(0.1, 0.1, like.shape) if unit == "fraction" else 10**exponent)

    for _ in range(_TRIALS):
        values = {name: draw(value, model.parameters[name].unit) for name, value in p.items()}
        tried = rates(model, {name: draw(value) for name, value in y.items()}, values)
        found |= {name for name, rate in tried.items() if np.any(rate < 0)}
    return tuple(name for name in tried if name in found)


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
            raise InputError(f"{place} {_fault(error)} It must be a JAX function of (y, p).") from error
        if found not in ((), shape):
            raise InputError(
                f"{place} has the shape {found}. Give one number{', or one for each group' * bool(shape)}."
            )


def _check_infections(model: Model, flows: dict[str, Flow]) -> None:
    if not any(map(model.is_infection, flows.values())):
        raise InputError(f"Model {model.name!r} has no flow into {list(model.infected)} from outside them. Add one.")
    if model.delay is not None:
        delayed = flows.get(model.delay.flow)
        entering = [name for name, flow in flows.items() if delayed and flow.target == delayed.target]
        if delayed is None or not model.is_infection(delayed) or len(entering) > 1:
            raise InputError(
                f"Model {model.name!r}: the delayed flow {model.delay.flow!r} must be a new infection, and the only "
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


def _fault(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "uses a Python `if` on a traced value. Use jnp.where(condition, a, b)."
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
        return "passes a traced value to NumPy, math or float(). Use jax.numpy."
    return f"raises {type(error).__name__}: {str(error.args[0] if error.args else '').partition(chr(10))[0]}"


def _explain(model: Model, error: Exception) -> str:
    fault = _fault(error)
    file = getattr(getattr(model.flows, "__code__", None), "co_filename", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    if not frames:
        return f"Model {model.name!r} {fault} Its function must take (y, p)."
    names = _flows_fed_by("".join(linecache.getlines(frames[0].filename)), frames[0].lineno or 0)
    subject = f"flow {', '.join(map(repr, names))}" if names else "its function"
    return f"Model {model.name!r}: {subject} ({file}, line {frames[-1].lineno}: {frames[-1].line}) {fault}"


def _flows_fed_by(source: str, line: int) -> list[str]:
    """Name the flows that are written on `line` or use what it assigns. An error there came before they existed."""

    def holds(node: ast.expr | ast.stmt) -> bool:
        return node.lineno <= line <= (node.end_lineno or node.lineno)

    def names(node: ast.AST, use: type) -> set[str]:
        return {item.id for item in ast.walk(node) if isinstance(item, ast.Name) and isinstance(item.ctx, use)}

    nodes = list(ast.walk(ast.parse(source)))
    entries = [
        (str(key.value), value)
        for node in nodes
        if isinstance(node, ast.Dict)
        for key, value in zip(node.keys, node.values, strict=True)
        if isinstance(key, ast.Constant)
    ]
    if direct := [name for name, value in entries if holds(value)]:
        return direct
    fed: set[str] = set()
    for node in sorted((node for node in nodes if isinstance(node, ast.Assign | ast.If)), key=lambda n: n.lineno):
        if holds(node) or names(node, ast.Load) & fed:
            fed |= names(node, ast.Store)
    return [name for name, value in entries if names(value, ast.Load) & fed]
