"""Any model as one of many places.

To the engine the result is a model with groups, which lie place after place. The model's function is evaluated twice
in each place: among its residents, and among the people who are present there. The second gives the force of infection
in that place, and every other flow is taken from the first. Nothing here has the size of the rows squared.

A value differs by place if it has one more axis than it could have in one place, and the places are that axis. With
groups it is then (place, group), or (place, 1) if it is the same in all groups.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxseir.arrays import Value
from jaxseir.errors import InputError
from jaxseir.models.flows import Flow, Operand, PlacedFlow
from jaxseir.models.model import Model
from jaxseir.models.parameters import Parameter
from jaxseir.models.places import AWAY, SHARED_FIELDS, Places
from jaxseir.models.probe import Names, Probe
from jaxseir.models.structure import structure
from jaxseir.models.survey import rates
from jaxseir.schedules import Function, Schedule
from jaxseir.xla import Zero

#: Added to a compartment that infections leave, so that an empty one has a force of infection too.
_TRACE = 1e-30
#: The delayed flow lies among the compartments under this name, which none of them can have.
_DELAYED = "delayed flow"
_TAKEN = {"place", "latitude", "longitude"}


@dataclass(frozen=True)
class Placed:
    """How a model is spread over places.

    Attributes:
        model: The model of one place.
        shape: The shape of one of its compartments.
        places: The places.
        travellers: The compartments whose members spend time away, which are the hosts.
        contacts: Each flow that happens among the people present, with the travellers who bear it, if any do.
    """

    model: Model
    shape: tuple[int, ...]
    places: Places
    travellers: Names
    contacts: tuple[tuple[str, str | None], ...]

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of a compartment with an axis for places."""
        return len(self.places), *self.shape

    def axes_in_one_place(self, name: str) -> int:
        """Count the axes that a parameter may have in one place."""
        declared = self.model.parameters.get(name)
        if declared is None:
            return 0
        return 2 if declared.matrix else max(len(self.shape), len(declared.shape))

    def differs(self, name: str, value: Operand, lead: int = 0) -> bool:
        """Return whether a parameter's array differs by place, after so many leading axes of a schedule's own."""
        return not isinstance(value, Zero) and np.ndim(value) > lead + self.axes_in_one_place(name)

    def spread(self, name: str, value: Value) -> Value:
        """Give a value an axis for places, unless it has one."""
        if self.differs(name, value):
            return value
        own = (1,) * (self.axes_in_one_place(name) - np.ndim(value)) + np.shape(value)
        return value * np.ones((len(self.places), *own))

    def by_row(self, value: Operand) -> Operand:
        """Return a value that may differ by place or by group as one that fits a compartment."""
        return (value * np.ones(self.grid)).ravel() if not isinstance(value, Zero) and np.ndim(value) else value

    def in_place(self, name: str, value: Any, number: Value | int) -> Any:  # noqa: ANN401 (an array or a schedule)
        """Return a parameter, or a compartment, as it is in one place. The place's `number` may be traced."""
        if isinstance(value, Schedule) and not isinstance(value, Function):
            own = (key for key in value.fields if key not in SHARED_FIELDS)
            picked = {key: self._picked(name, getattr(value, key), number, value.fields[key][1]) for key in own}
            return dataclasses.replace(value, **picked)
        if name == "population" or name in self.model.compartments:
            return _at(value.reshape(self.grid), number, 0)
        return value if isinstance(value, Function) else self._picked(name, value, number, 0)

    def values_in_place(self, values: Mapping[str, Any], number: Value | int) -> dict[str, Any]:
        """Return some parameters or compartments as they are in one place."""
        return {name: self.in_place(name, value, number) for name, value in values.items() if name != AWAY}

    def _picked(self, name: str, value: Operand, number: Value | int, lead: int) -> Operand:
        if not self.differs(name, value, lead):
            return value
        own = _at(value, number if value.shape[lead] > 1 else 0, lead)
        return own[..., 0] if self.shape and own.shape[lead:] == (1,) else own

    def flows(self, y: Mapping[str, Operand], given: Mapping[str, Operand], delayed: Operand) -> dict[str, Flow]:
        """Return the flows of all the places, as `Model.evaluate` does."""
        state = {name: jnp.asarray(y[name]) for name in self.model.compartments}
        if (remembered := self.model.memory.flow) is not None:
            nobody = jnp.zeros(math.prod(self.grid))
            state[_DELAYED] = nobody + (self.flows(y, given, nobody)[remembered].rate if delayed is None else delayed)
        found = _rates(self, state, dict(given))
        return {
            name: dataclasses.replace(flow, rate=found[name][0], given=found[name][1])
            for name, flow in self.spread_flows(structure(self.model, self.shape).flows).items()
        }

    def spread_flows(self, flows: Mapping[str, Flow]) -> dict[str, Flow]:
        """Return the flows of one place as those of all, in which nobody moves from one place's groups to another's."""
        return {name: PlacedFlow(**vars(flow), places=len(self.places)) for name, flow in flows.items()}

    def outputs(self, y: Mapping[str, Operand], given: Mapping[str, Operand]) -> dict[str, Array]:
        """Return the outputs among each place's residents. One number for a place is shared evenly among its groups."""
        found = self._in_each(self.model.measure, self._on_grid(y), given)
        rows = math.prod(self.shape)
        return {name: v.ravel() if v.shape == self.grid else jnp.repeat(v / rows, rows) for name, v in found.items()}

    def _on_grid(self, y: Mapping[str, Operand]) -> dict[str, Array]:
        return {name: jnp.reshape(y[name], self.grid) for name in (*self.model.compartments, _DELAYED) if name in y}

    def _in_each(self, function: Any, y: dict[str, Array], given: Mapping[str, Operand]) -> Any:  # noqa: ANN401
        """Map a function of one place's state and parameters over the places."""
        shared, own = {name: value for name, value in given.items() if name != AWAY}, {}
        for name, value in list(shared.items()):
            if name == "population" and np.size(value) == math.prod(self.grid):
                own[name] = jnp.reshape(shared.pop(name), self.grid)
            elif self.differs(name, value):
                value = jnp.broadcast_to(shared.pop(name), (len(self.places), *value.shape[1:]))
                own[name] = value[:, 0] if self.shape and value.shape[1:] == (1,) else value
        return jax.vmap(lambda y, own: function(y, shared | own))(y, own)

    def _rates_in_each(self, y: dict[str, Array], given: Mapping[str, Operand]) -> dict[str, list[Operand]]:
        def of_one(y: dict[str, Array], p: dict[str, Operand]) -> dict[str, list[Operand]]:
            def whole(rate: Operand) -> Operand:
                is_number = rate is not None and not isinstance(rate, Zero) and not np.ndim(rate)
                return jnp.broadcast_to(rate, self.shape) if is_number else rate

            flows = self.model.evaluate(y, p, y.get(_DELAYED))
            return {name: [whole(flow.rate), whole(flow.given)] for name, flow in flows.items()}

        return self._in_each(of_one, y, given)

    def mixed_rates(self, y: Mapping[str, Operand], given: Mapping[str, Operand]) -> dict[str, list[Operand]]:
        """Return the rate of each flow and the doses that it takes, over all rows."""
        residents, away = self._on_grid(y), given.get(AWAY, Zero())
        found = self._rates_in_each(residents, given)
        if not isinstance(away, Zero):
            present = dict(residents)
            # The infected are mixed apart from the rest, so that a derivative in them alone multiplies no zeros.
            for is_infected in (True, False):
                names = [name for name in self.travellers if (name in self.model.infected) == is_infected]
                present |= _together(self.places.present, {name: residents[name] for name in names}, away)
            present |= {bearer: present[bearer] + _TRACE for _, bearer in self.contacts if bearer}
            there, forces = self._rates_in_each(present, given), {}
            for name, bearer in self.contacts:
                if bearer is None or isinstance(there[name][0], Zero):
                    found[name] = there[name]
                else:
                    forces[name] = there[name][0] / _beside(present[bearer], there[name][0])
            for name, force in _together(self.places.experienced, forces, away).items():
                found[name][0] = force * _beside(residents[str(dict(self.contacts)[name])], force)
        return jax.tree.map(lambda rate: rate.reshape(-1, *rate.shape[len(self.grid) :]), found)


#: Checks that evaluate a model at known values then compile it once, and not operation by operation.
_rates = jax.jit(Placed.mixed_rates, static_argnums=0)


def _at(array: Value, number: Value | int, axis: int) -> Value:
    if isinstance(array, np.ndarray) and isinstance(number, int | np.integer):
        return np.asarray(array.take(number, axis))
    return jnp.take(array, number, axis, mode="clip")


def _beside(people: Array, rate: Array) -> Array:
    return people[..., None] if rate.ndim > people.ndim else people


def _together(mix: Any, blocks: Mapping[str, Array], away: Value) -> dict[str, Array]:  # noqa: ANN401
    """Mix several arrays over places in one product."""
    if not blocks:
        return {}
    columns = [block.reshape(len(block), -1) for block in blocks.values()]
    parts = jnp.split(mix(jnp.hstack(columns), away), np.cumsum([each.shape[1] for each in columns])[:-1], axis=1)
    return {name: part.reshape(block.shape) for (name, block), part in zip(blocks.items(), parts, strict=True)}


@functools.lru_cache(16)
def in_places(model: Model, shape: tuple[int, ...], places: Places) -> Model:
    """Return the model of all the places, in each of which a compartment has this `shape`."""
    if not model.counts_infections:
        raise InputError(
            f"Model {model.name!r} cannot have places, since its field does not say which terms are new infections, "
            "and only those happen away from home. Give Model.from_field new_infections(t, y, args) too."
        )
    for name in _TAKEN.intersection([*model.compartments, *model.outputs, *structure(model, shape).flows]):
        raise InputError(f"Model {model.name!r} uses the name {name!r}, which results by place need. Rename it.")
    travellers, whole = structure(model, shape).hosts, copy.copy(model)
    away = Parameter("fraction", 0, meaning="share of their time that residents spend in other places")
    vars(whole).update(
        grouped=True,
        parameters={**model.parameters, AWAY: away},
        placed=Placed(model, shape, places, travellers, _contacts(model, shape, travellers)),
    )
    return whole


def _contacts(model: Model, shape: tuple[int, ...], travellers: Names) -> tuple[tuple[str, str | None], ...]:
    """Find the infections, and the flows that only keep a tally of them, and say who bears each."""
    found, probe = structure(model, shape), Probe(model, shape)
    contacts: dict[str, str | None] = {}
    for name in probe.infections:
        flow = found.flows[name]
        if flow.source in travellers:
            contacts[name] = flow.source
        elif flow.target not in travellers:
            contacts[name] = None
    sources = list(dict.fromkeys(filter(None, contacts.values())))

    def running(occupied: list[str]) -> set[str]:
        state = probe.y | {name: 0 * probe.y[name] for name in sources if name not in occupied}
        return {name for name, rate in rates(model, state, probe.p).items() if np.any(np.abs(rate) > 1e-9)}

    anyway, alone = running([]) | probe.running(()), {source: running([source]) for source in sources}
    for name, flow in found.flows.items():
        bearers = [source for source in sources if name in alone[source] - anyway]
        is_tally = flow.source is None and flow.target in found.tallies and bearers
        is_unsourced = model.as_field and name in probe.infections and flow.target in travellers
        if (is_tally and len(bearers) > 1) or (is_unsourced and bearers != [flow.source]):
            raise InputError(
                f"Model {model.name!r} cannot have places, since {flow.target} takes infections from "
                f"{' and '.join(bearers) if is_tally else 'more than one compartment'} in one term, and each has "
                "visitors of its own. Write a Flow for each source."
            )
        contacts |= {name: bearers[0]} if is_tally else {}
    return tuple(contacts.items())
