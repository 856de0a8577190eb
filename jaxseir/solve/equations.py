"""The whole nonlinear model as `Equations`, with its events, its troughs, and the totals of its flows."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import Block, Depth, PerGroup, PerLane, Rows, Scalar
from jaxseir.core.integrate import Crossed, Equations, Slopes, State
from jaxseir.core.past import Channels, of_history
from jaxseir.core.timeline import Parameters, Segment, Timeline, present
from jaxseir.models.flows import Operand, balance, dense, shape_of_rate
from jaxseir.models.transfers import DOSES_GIVEN
from jaxseir.system import troughs
from jaxseir.system.system import System
from jaxseir.xla import lanes

#: Before a flow's name, this names the total of the people whom that flow moves while its rate is negative.
BACKWARDS = "backwards "
#: The floors of an error's scale, as shares of the population or the strain. They only let a row start from 0.
_COMPARTMENT_FLOOR, _TOTAL_FLOOR = 1e-30, 1e-12

#: One lane's compartments, and its delayed flow if the model has one.
_Point = tuple[dict[str, PerGroup], PerGroup | None]
#: A function of the system, one lane's compartments and its parameters.
Integrand = Callable[[System, Mapping[str, PerGroup], Mapping[str, Operand]], PerGroup]


@dataclass(frozen=True)
class ModelEquations(Equations):
    """The rows are the compartments, then their tangent if there is one, and then the totals that are counted.

    Attributes:
        system: The model, its groups and its events.
        tangent: Whether to carry a small displacement of the state along the linearised equations.
        counted: The flows, transfers and doses given whose totals are added up, in people.
        shared: The constants that are the same in every lane, which a stage then reads only once.
        recounts: Whether the number waiting out a delay must keep its relative accuracy in a trough.
        integrands: Functions whose integrals can be counted too, each with its name.
    """

    system: System
    tangent: bool = False
    counted: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    recounts: bool = True
    integrands: tuple[tuple[str, Integrand], ...] = ()

    @property
    def copies(self) -> int:
        return 1 + self.tangent

    @property
    def first_total(self) -> int:
        """The row at which the totals begin. Nothing depends on them."""
        return self.copies * self.system.size

    def compartments(self, y: Rows) -> Rows:
        return y[: self.system.size]

    def displacement(self, y: Rows) -> Rows:
        return y[self.system.size : self.first_total]

    def totals(self, y: Rows) -> Rows:
        return y[self.first_total :]

    def with_empty_totals(self, y: Rows) -> Rows:
        """Return `y` with every total at 0, adding their rows if it has none."""
        return jnp.vstack([y[: self.first_total], jnp.zeros((len(self.counted) * self.system.groups, y.shape[1]))])

    def begin(self, y: Rows, history: Timeline | None, ring: int, *, rescales: bool = True) -> State:
        """Return the state for the initial compartments `y`, which a delay model has held throughout `history`.

        `ring` is the number of steps that a delay model remembers. With `rescales`, very small numbers of infected
        are stored scaled up; see `troughs`. Without it, infection below 1e-308 people underflows to 0.
        """
        state = State(self.with_empty_totals(y), troughs.at_surface(self.system, y.shape[1]) if rescales else None)
        if history is None:
            return state

        def flow(t: PerLane, segment: Segment) -> Channels:
            remembered = self.field(
                t, state.y, segment, state.depth, jnp.zeros((self.system.groups, len(t)))
            ).remembered
            assert remembered is not None
            return remembered

        last = history.with_constants(jax.tree.map(lambda a: a[-1], history.segments))
        past = of_history(flow, history, self.system.model.memory.length(last.parameters), ring)
        return self.recount(state._replace(past=past), last.end, last)

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        earlier = [None] * self.copies if delayed is None else delayed.reshape(self.copies, *self.system.shape, -1)
        points = zip(self._copies(y), earlier, strict=True)
        to_people = None if depth is None else troughs.factor(-depth)
        change, remembered = _field(self, t, list(points), segment.parameters, to_people)
        return Slopes(jnp.vstack(change), None if delayed is None else jnp.vstack(remembered))

    def jump(self, state: State, segment: Segment) -> State:
        system = self.system
        if state.depth is not None and (seeded := self._seeded(segment)) is not None:
            # Infection from outside is not in proportion to the infected, so it needs their true values.
            state = self.shift(state, jnp.where(seeded, -state.depth, 0.0))
        if not system.transfers:
            return state
        if system.transfers[0].action == "assign":
            from jaxseir.solve.assignments import assigned

            state = assigned(self, state, segment)
        after, moved = zip(*(system.move(copy, segment.moves) for copy in self._copies(state.y)), strict=True)
        totals = system.unpack(self.totals(state.y), self.counted)
        for transfer, people in zip(system.transfers, moved[0], strict=True):
            if transfer.name in system.moving_infected and state.depth is not None:
                people = people * troughs.factor(-self._depth_of(transfer.source, state.depth))
            if transfer.name in totals:
                totals[transfer.name] += people
        blocks = [block for copy in (*after, totals) for block in copy.values()]
        return state._replace(y=system.pack(blocks))

    def fastest_rate(self, y: Rows, segment: Segment) -> PerLane:
        return lanes.across(self.system.fastest_exit)(segment.start, self.compartments(y), segment.parameters)

    def error_scale(self, size: Float[Array, " row"], *, floored: bool) -> Float[Array, " row"]:
        """Measure each row against itself, or if `floored` against at least a millionth of its neighbours."""
        system = self.system
        compartments, totals = jnp.split(size, [system.size])
        everyone = beside = system.total(compartments, system.living_names)
        for rows, strain in zip(system.strains, system.structure.strains, strict=True):
            beside = jnp.where(rows, system.total(compartments, strain.compartments) + 1e-270, beside)
        floored |= not system.model.infected  # Such a model may rest at 0, or hover about it.
        compartments = (system.error_scale(compartments) if floored else compartments) + _COMPARTMENT_FLOOR * beside
        return jnp.concatenate([compartments, totals + _TOTAL_FLOOR * everyone])

    def after_crossings(self, before: State, after: State, t: PerLane, h: PerLane, segment: Segment) -> Crossed | None:
        if not (self.system.model.imported and self.system.model.imported.crossings):
            return None
        from jaxseir.solve.assignments import crossed

        return crossed(self, before, after, t, h, segment)

    def rescales(self, state: State) -> bool:
        return state.depth is not None or (state.past is not None and self.recounts)

    def rescale(self, state: State, t: PerLane, segment: Segment) -> State:
        if state.past is not None and self.recounts:
            state = self.recount(state, t, segment)
        if state.depth is None:
            return state
        return self.shift(state, troughs.change_of_depth(self.system, state.y, state.depth))

    def shift(self, state: State, change: Depth) -> State:
        """Rescale the stored infected rows so that each strain's `depth` rises by `change`; see `troughs`."""
        assert state.depth is not None
        past, waiting = state.past, self.system.structure.waiting
        if past is not None and waiting is not None:
            past = past.seldom_scaled(troughs.factor(self._depth_of(waiting, change)))
        y = troughs.rescale(self.system, state.y, change, self.copies)
        return state._replace(y=y, depth=state.depth + change, past=past)

    def recount(self, state: State, t: PerLane, segment: Segment) -> State:
        """Compute the number of people within the delay again, by integrating the stored history of the delayed flow.

        Stepping gives that number as a difference of two flows, which loses its relative accuracy in a trough. The
        correction is taken from the model's remainder compartment, so that the population keeps its size.
        """
        model, past = self.system.model, state.past
        assert past is not None
        counts = self.system.waiting(past, t, segment.parameters)
        waiting, immune = (
            np.flatnonzero(np.tile(self.system.rows([str(name)]), self.copies))
            for name in (self.system.structure.waiting, model.remainder)
        )
        return state._replace(y=state.y.at[waiting].set(counts).at[immune].add(state.y[waiting] - counts))

    def _copies(self, y: Rows) -> list[dict[str, Block]]:
        return [self.system.unpack(y[i * self.system.size :]) for i in range(self.copies)]

    def _depth_of(self, compartment: str, depth: Depth) -> PerLane:
        strains = self.system.structure.strains
        levels = (level for strain, level in zip(strains, depth, strict=True) if compartment in strain.compartments)
        return next(levels, jnp.zeros_like(depth[0]))

    def _seeded(self, segment: Segment) -> Array | None:
        """Mark each strain that imports or events seed in this segment, or return None if none can be."""
        system, strains, marks = self.system, self.system.structure.strains, []
        if system.may_import(segment.parameters):
            imports = lanes.across(system.has_imports)(segment.middle, segment.parameters)
            marks.append(jnp.stack([imports & strain.imported for strain in strains]))
        for transfer, move in zip(system.transfers, segment.moves, strict=True):
            if system.seeds_infection(transfer):
                happens = lanes.add_up([move.share]) > 0
                marks.append(jnp.stack([happens & (transfer.target in strain.compartments) for strain in strains]))
        return functools.reduce(jnp.logical_or, marks) if marks else None


@functools.partial(jax.jit, static_argnums=0)  # The four stages of a step then share one trace.
def _field(
    equations: ModelEquations, t: PerLane, points: list[_Point], parameters: Parameters, to_people: Depth | None
) -> tuple[list[Block], list[PerLane]]:
    shared = lanes.first_lane({name: parameters[name] for name in equations.shared})
    own = {name: value for name, value in parameters.items() if name not in shared}
    return lanes.across(lambda t, y, p, factors: _lane_field(equations, t, y, {**p, **shared}, factors))(
        t, points, own, to_people
    )


def _lane_field(
    equations: ModelEquations,
    t: Scalar,
    points: list[_Point],
    parameters: Parameters,
    to_people: Float[Array, " strain"] | None,
) -> tuple[list[PerGroup], list[Scalar]]:
    """Return one lane's slopes, block by block, and the flow that a delay must remember."""
    system, model = equations.system, equations.system.model

    def in_people(name: str, rate: PerGroup) -> PerGroup:
        for i, strain in enumerate(system.structure.strains):
            if to_people is not None and name in strain.flows:
                rate = rate * to_people[i]
        return rate

    def slopes(point: _Point) -> tuple[tuple[list[PerGroup], list[Scalar]], list[PerGroup]]:
        flows = system.flows(t, point[0], parameters, point[1])
        remembered = list(map(system.rate, model.memory.remembered(flows)))
        given = (
            system.doses_given(t, point[0], parameters, point[1]) if set(DOSES_GIVEN) & set(equations.counted) else {}
        )

        def counted(key: str) -> PerGroup:
            if integrand := dict(equations.integrands).get(key):
                return integrand(system, point[0], present(t, parameters))
            if (flow := flows.get(name := key.removeprefix(BACKWARDS))) is None:
                return given.get(name, jnp.zeros(system.shape))
            if name != key:
                flow = replace(flow, rate=jnp.maximum(-dense(flow.rate, shape_of_rate(flow, system.shape)), 0))
            return in_people(name, system.rate(flow))

        totals = list(map(counted, equations.counted))
        # New infections take longest to compute, so the sums do not wait for them until the end.
        in_order = sorted(flows.values(), key=model.is_infection)
        return (balance(in_order, model.compartments, system.shape), remembered), totals

    if not equations.tangent:
        (change, remembered), totals = slopes(points[0])
        return change + totals, remembered
    (change, remembered), (tangent, remembered_tangent), totals = jax.jvp(slopes, points[:1], points[1:], has_aux=True)
    return change + tangent + totals, remembered + remembered_tangent
