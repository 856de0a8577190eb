"""The doses that are given along the disease-free orbit, to the immune as well as to those who need them."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import Depth, PerGroup, PerLane, Rows, Scalar
from jaxseir.core.control import extrapolate
from jaxseir.core.integrate import Slopes, State
from jaxseir.core.past import Channels
from jaxseir.core.timeline import Parameters, Segment
from jaxseir.models.transfers import DOSES_GIVEN
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import AlongOrbit, Linearised, cross_period
from jaxseir.periodic.roots import Unknowns
from jaxseir.xla import lanes

#: The routine doses, and then those of campaigns.
ByKind = Float[Array, " kind *lane"]


@dataclass(frozen=True, eq=False)
class DoseEquations(AlongOrbit):
    """The rows are `x`, and then the doses of each kind so far, as shares of the population."""

    def begin(self, x: Rows) -> State:
        return State(jnp.vstack([x, jnp.zeros((len(DOSES_GIVEN), x.shape[1]))]))

    def field(self, t: PerLane, y: Rows, segment: Segment, depth: Depth | None, delayed: Channels | None) -> Slopes:
        linear, system = self.linear, self.linear.system

        def given(t: Scalar, uninfected: dict[str, PerGroup], parameters: Parameters, population: Scalar) -> ByKind:
            people = dict.fromkeys(system.model.compartments, jnp.zeros(system.shape)) | uninfected
            rates = system.doses_given(t, people, parameters).values()
            return jnp.stack([jnp.sum(rate) for rate in rates]) / population

        no_trace = linear.blocks(jnp.zeros((linear.infected_size, y.shape[1])))
        doses = lanes.across(given)(t, linear.in_people(y, self.period), segment.parameters, self.period.population)
        return Slopes(jnp.vstack([*linear.rates(t, y, no_trace, segment, self.period).change, doses]))

    def jump(self, state: State, segment: Segment) -> State:
        if not self.linear.system.transfers:
            return state
        moved = self.linear.moved(state.y, segment)
        return state._replace(y=jnp.vstack([moved.x, state.y[self.linear.size :] + jnp.stack(moved.given)]))

    def per_year(self, y: Rows) -> ByKind:
        """Return the doses a year that the rows after one period stand for."""
        return y[self.linear.size :] * self.period.population / self.period.length


def measured(linear: Linearised, x: Unknowns, period: ForcingPeriod, steps_per_year: Scalar) -> ByKind:
    """Return one lane's doses a year, on the orbit that begins at `x`."""
    if not linear.system.immunising:
        return jnp.zeros(len(DOSES_GIVEN))
    x, period, steps = lanes.one_lane((x, period, steps_per_year))
    equations = DoseEquations(linear, period)

    def run(refinement: Scalar) -> ByKind:
        return equations.per_year(cross_period(equations, linear, period, equations.begin(x), steps, refinement).y)

    return lanes.first_lane(extrapolate(run)[0])
