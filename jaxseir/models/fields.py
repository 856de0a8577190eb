"""A vector field, as Diffrax takes it, in the form of flows.

The analyses read a model's structure off the ends of its flows, and a field has none. So it is given three kinds: the
new infections into each compartment, the rest of each compartment's change, and a flow of 0 for each pair of
compartments between which individuals move. Only the first kind appears in results. `links` finds the pairs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import Float

from jaxseir.arrays import traced
from jaxseir.errors import InputError
from jaxseir.models.faults import describe_fault
from jaxseir.models.flows import TIME, Flow, Operand, Values
from jaxseir.models.links import Jacobians, Link, infection_sources, moves
from jaxseir.models.parameters import Parameter
from jaxseir.schedules import Function

Field = Callable[[Any, Float[Array, " compartment"], dict[str, Any]], Any]

#: The times at which a field is tried, as shares of its period or of a year.
_TIMES = (np.arange(12) + 0.318) / 12
#: The sets of parameters at which its Jacobian is taken.
_TRIALS = 12


class FieldForm(NamedTuple):
    """What sets a model that was given as a field apart from one of flows.

    Attributes:
        infections: The names of its flows of new infections. There are none without `new_infections`.
        reads_time: Whether the field depends on t.
        period: The years after which it repeats in t, if it does.
        jumps: The times at which it jumps in t.
        generic_time: A time at which it is tried, when there is transmission if ever there is.
    """

    infections: tuple[str, ...]
    reads_time: bool
    period: float | None
    jumps: tuple[float, ...]
    generic_time: float

    def clock(self) -> Function:
        """Return the schedule whose value is the field's t. Like any other it cuts the steps at its jumps."""
        return Function.unchecked(_identity, self.period, self.jumps)


def _identity(t: Array) -> Array:
    return t


@dataclass(frozen=True)
class FieldFlows:
    """The function of a model that was given as a field.

    Attributes:
        field: The user's field.
        new_infections: The user's new infections, if there are any.
        compartments: The names of the entries of y.
        infected: Those that hold infection.
        unread: Those on which the field is known not to depend.
        sources: For each compartment that new infections enter, the one that they leave, if it is known.
        links: The other pairs between which individuals move.
    """

    field: Field
    new_infections: Field | None
    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    unread: tuple[str, ...] = ()
    sources: tuple[tuple[str, str | None], ...] = ()
    links: tuple[Link, ...] = ()

    @property
    def infections(self) -> dict[str, tuple[str, str | None]]:
        """The target and the source of each flow of new infections, by name."""
        return {"infection" + (f"_{ends[0]}" if len(self.sources) > 1 else ""): ends for ends in self.sources}

    def parts(self, t: Operand, state: Array, args: Mapping[str, Operand]) -> tuple[Array, Array]:
        """Return the field and its new infections, each with an entry for every compartment."""
        change = self._as_array(self.field(t, state, Values(args)), "field")
        if self.new_infections is None:
            return change, jnp.zeros_like(change)
        new = self._as_array(self.new_infections(t, state, Values(args)), "new_infections")
        return change, new * np.isin(self.compartments, self.infected)

    def _as_array(self, found: Operand, name: str) -> Array:
        array, infected = jnp.asarray(found, float), np.flatnonzero(np.isin(self.compartments, self.infected))
        if name == "new_infections" and array.shape == infected.shape:
            return jnp.zeros(len(self.compartments)).at[infected].set(array)
        if array.shape != (len(self.compartments),):
            raise InputError(
                f"{name} returns the shape {array.shape}. Return one number for each of "
                f"{', '.join(self.compartments)}, as in jnp.array([...])."
            )
        return array

    def __call__(self, y: Values, p: Values) -> dict[str, Flow]:
        state = jnp.stack([jnp.zeros(()) if name in self.unread else y[name] for name in self.compartments])
        args = jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, np.ndarray) else v, dict(p))
        parts = self.parts(args.pop(TIME, 0.0), state, args)
        return self.as_flows(*({name: part[i] for i, name in enumerate(self.compartments)} for part in parts))

    def as_flows(self, whole: Mapping[str, Operand], new: Mapping[str, Operand]) -> dict[str, Flow]:
        """Return the flows that add up to the `whole` change of each compartment, of which some is `new` infections."""
        rest = dict(whole)
        flows = {name: Flow(source, target, new[target]) for name, (target, source) in self.infections.items()}
        for target, source in self.sources:
            rest[target] = rest[target] - new[target]
            if source is not None:
                rest[source] = rest[source] + new[target]
        for name, change in rest.items():
            # Nobody leaves a compartment whose size has no effect, which may then be a tally.
            is_read = name not in self.unread
            flows[f"change_of_{name}"] = (
                Flow(name, None, -change) if is_read else Flow(None, name, change, infection=False)
            )
        return flows | {f"from_{a}_to_{b}": Flow(a, b, 0.0, infection=False) for a, b in self.links}


class FromField(NamedTuple):
    """What a `Model` needs of a field."""

    flows: FieldFlows
    form: FieldForm
    parameters: dict[str, Parameter]


def from_field(
    bare: FieldFlows,
    parameters: Mapping[str, Parameter],
    period: float | None,
    jumps: tuple[float, ...],
    apart: Sequence[str],
) -> FromField:
    """Try a field, to find its structure. The compartments that are `apart` belong to no population of people."""
    random, names = np.random.default_rng(0), list(parameters)
    generic = {name: parameter.generic((), random) for name, parameter in parameters.items()}
    state = random.uniform(100, 200, len(bare.compartments))

    def parts(t: Array, state: Array, values: dict[str, Array]) -> tuple[Array, Array]:
        trees = {name: each.skeleton.filled(values[name]) for name, each in parameters.items() if each.skeleton}
        aliases = {name: values[each.default] for name, each in parameters.items() if isinstance(each.default, str)}
        return bare.parts(t, state, values | trees | aliases)

    try:
        program = jax.make_jaxpr(parts)(0.0, state, generic).jaxpr
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the field {describe_fault(error)} It must be a JAX function of (t, y, args).") from error
    reads_time, read = _what_is_read(program)
    infected, times = np.isin(bare.compartments, bare.infected), _TIMES * (period or 1)

    # One compiled batch answers every question: each row is a time, a state and the parameters.
    def spread(name: str) -> np.ndarray:
        value = parameters[name].generic((), random)
        is_scaled = parameters[name].unit != "fraction" and parameters[name].skeleton is None
        return value * 10 ** random.uniform(-2, 0) if is_scaled else value

    trials = [{name: spread(name) for name in names} for _ in range(_TRIALS)]
    rows = [(t, state, generic) for t in times]
    rows += [(times[0], state * ~infected, generic | {name: 0 * generic[name]}) for name in names]
    rows += [(times[0], state * ~infected, generic)]
    rows += [(t, state, generic | {name: 0 * generic[name]}) for name in names for t in times]
    batch = jax.jit(jax.vmap(lambda *row: (parts(*row), jax.jacfwd(parts, 1)(*row))))

    def tried(rows: list[tuple[Any, ...]]) -> Any:  # noqa: ANN401 (it is the pytree that `batch` returns)
        padded = rows + rows[:1] * (width - len(rows))
        with jax.ensure_compile_time_eval():
            found = batch(*jax.tree.map(lambda *leaves: np.stack(leaves), *padded))
        if traced(found):
            raise InputError("the field closes over a traced value. Make that a parameter, and use Scenario.set.")
        return jax.tree.map(lambda a: np.asarray(a)[: len(rows)], found)

    width = max(len(rows), 2 * _TRIALS)
    (change, new), (slopes, _) = tried(rows)
    time = float(times[np.argmax(np.nan_to_num(np.abs(new[: len(times)])).sum(1))])
    inflow = np.abs(change[len(times) :][: len(names) + 1, infected]).sum(1)
    # A parameter brings infection in if that stops without it, while the infected still act on everyone else.
    links = np.abs(slopes[len(times) + len(names) + 1 :][..., infected]).reshape(len(names), len(times), -1).sum(1) > 0
    as_before = (links == (np.abs(slopes[: len(times), :, infected]).sum(0) > 0).ravel()).all(1)
    imports = [name for i, name in enumerate(names) if inflow[-1] > 0 and inflow[i] == 0 and as_before[i]]
    entries = [name for name, rates in zip(bare.compartments, new[: len(times)].T, strict=True) if np.any(rates != 0)]
    if bare.new_infections is not None and not entries:
        raise InputError(
            f"new_infections is 0 in each of {', '.join(bare.infected)}. Return the rate of infection there."
        )

    states = random.uniform(100, 200, (_TRIALS, 2, len(state)))
    whole, of_new = tried([(time, y, values) for pair, values in zip(states, trials, strict=True) for y in pair])[1]
    alone, _ = tried([(time, state * np.where(infected, 1, 1e-15), values) for values in trials])[1]
    unread = tuple(name for name, is_read in zip(bare.compartments, read, strict=True) if not is_read)
    jacobians = Jacobians(bare.compartments, bare.infected, unread, tuple(apart), whole, of_new, alone)
    flows = FieldFlows(
        bare.field,
        bare.new_infections,
        bare.compartments,
        bare.infected,
        tuple(name for name in unread if name not in bare.infected),
        tuple(infection_sources(jacobians, entries).items()),
        moves(jacobians, entries),
    )
    declared = {name: replace(each, imports=True) for name, each in parameters.items() if name in imports}
    form = FieldForm(tuple(flows.infections), reads_time, period, jumps, time)
    return FromField(flows, form, dict(parameters) | declared)


def _what_is_read(jaxpr: core.Jaxpr) -> tuple[bool, np.ndarray]:
    """Return whether a traced field needs t, and mark the entries of y that it may need.

    An entry counts as unread only if y is taken apart in a way that shows it, as by `S, I, R = y` or `y[0]`.
    """
    t, y = jaxpr.invars[:2]
    needed = {each for each in jaxpr.outvars if isinstance(each, core.Var)}
    read = np.full(y.aval.shape, y in needed)  # type: ignore[attr-defined]
    for equation in reversed(jaxpr.eqns):
        if not needed.intersection(equation.outvars):
            continue
        needed.update(each for each in equation.invars if isinstance(each, core.Var))
        if not any(each is y for each in equation.invars):
            continue
        if equation.primitive.name == "slice":
            read[equation.params["start_indices"][0] : equation.params["limit_indices"][0]] = True
        elif equation.primitive.name in ("unstack", "split") and len(equation.outvars) == len(read):
            read |= [each in needed for each in equation.outvars]
        else:
            read[:] = True
    return t in needed, read
