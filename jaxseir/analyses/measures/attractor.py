"""The cycle that a scenario settles on from its initial state, as a pure function.

The scenario is run until its state comes back, and Newton's method then finds the cycle exactly. Only that last
equation is differentiated, so the length of the transient costs a gradient nothing.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int, PyTree

from jaxseir.arrays import Scalar
from jaxseir.core import loops
from jaxseir.core.integrate import KEEP_NOTHING, Control, Observer, integrate
from jaxseir.core.solvers import Solver
from jaxseir.core.status import StepStatus
from jaxseir.core.timeline import Timeline
from jaxseir.numerics.implicit import fixed_point, holding_totals
from jaxseir.scenario import Scenario
from jaxseir.scenario.solvers import read_solver, with_solver
from jaxseir.solve.equations import ModelEquations
from jaxseir.system import troughs
from jaxseir.system.cutting import longest_step, one_period
from jaxseir.system.fractions import with_totals_of
from jaxseir.system.lean import for_one_period
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes

Point = Float[Array, " row"]

#: The longest cycle that is found, and the longest transient, in forcing periods.
LONGEST_CYCLE, LONGEST_TRANSIENT = 12, 5000
#: The tolerance of the steps, the relative change that ends the transient, and that which ends Newton's method.
TOLERANCE, _SETTLED, _CLOSE = 1e-10, 1e-5, 1e-7
#: A compartment that goes on falling below this share of the population, while all else has settled, is emptying.
_VANISHING = 1e-14


class Attractor(eqx.Module):
    """The cycle or the equilibrium that a scenario settles on.

    Attributes:
        state: Each compartment at the start of a forcing period, before any event then. It is NaN unless `ok`.
        periods: The forcing periods after which it has come back. It is 1 for an equilibrium.
        multipliers: The Floquet multipliers over those periods, from the largest modulus down. They have no derivative.
            Each tally, and each population whose size is held, has one of 0.
        ok: Whether the scenario settled on a stable cycle. It does not where it is chaotic, for example.
    """

    state: dict[str, Float[Array, " *group"]]
    periods: Int[Array, ""]
    multipliers: Complex[Array, " mode"]
    ok: Bool[Array, ""]


def attractor(scenario: Scenario, *, solver: "Solver | str | None" = None) -> Attractor:
    """Return the cycle or the equilibrium that a periodic scenario settles on from its initial state.

    The function is pure, so it works under `jit`, `vmap` and `grad`, with the derivatives of the implicit function
    theorem. It finds cycles of up to 12 forcing periods. A population that grows or shrinks is held at its first size.

    Args:
        scenario: A periodic scenario, whose model has no fixed delay.
        solver: A Diffrax solver or its name, as in `simulate`.

    Returns:
        The state on the attractor. If there is none of that kind, no error is raised, and `ok` is false.

    Raises:
        InputError: The scenario is not periodic, or its model has a delay.
    """
    chosen = None if solver is None else read_solver(solver, "solver")
    return _attractor(for_long_run(with_solver(scenario, chosen)))


def for_long_run(scenario: Scenario) -> Scenario:
    """Return a scenario as `settled` takes it, or refuse one that has no period map."""
    scenario.model.memory.refuse(
        "its state is a whole history, whose cycles cannot be solved for. Use sweep for its long run, or give measure "
        "a horizon."
    )
    System.of(scenario).check_is_small("The cycle of the long run", "Give a horizon, or use sweep.")
    return for_one_period(scenario)


@compiled
def _attractor(scenario: Scenario) -> Attractor:
    cycle = settled(scenario)
    state = System.of(scenario).unpack(cycle.y * jnp.where(cycle.ok, 1, jnp.nan))
    return Attractor(state, cycle.periods, cycle.multipliers, cycle.ok)


def across_period(
    equations: ModelEquations,
    scenario: Scenario,
    timeline: Timeline,
    y: Point,
    observer: Observer = KEEP_NOTHING,
    control: Control | None = None,
) -> tuple[Point, Point, PyTree]:
    """Return the state as the next forcing period begins, the totals over this one, and the observer's records.

    Without a `control` the steps are adaptive.
    """
    from jaxseir.core.adaptive import AdaptiveSteps  # Only tracing needs Diffrax.

    system = equations.system
    first = equations.begin(y[:, None], None, 0)._replace(status=jnp.zeros(1, int))
    control = control or AdaptiveSteps(system.solver, jnp.asarray(TOLERANCE), longest_step(scenario))
    last, records = integrate(equations, system.stepper(), control, first, lanes.one_lane(timeline), observer)
    assert last.depth is not None
    rows = troughs.rescale(system, last.y, -last.depth)[:, 0] * jnp.where(last.status == StepStatus.OK, 1, jnp.nan)
    initial = system.pack(scenario.initial_state().values())
    after = with_totals_of(system, system.totals.free, initial, rows[: system.size] * ~system.tallies)
    return after, rows[system.size :], records


class Cycle(NamedTuple):
    """A state `y` that comes back after so many `periods`. It is `ok` if it was found, and is stable.

    `to_periodic` turns a change in where those periods end into the change in `y` that keeps it periodic.
    """

    y: Point
    periods: Int[Array, ""]
    multipliers: Complex[Array, " mode"]
    to_periodic: Float[Array, "row row"]
    ok: Bool[Array, ""]


class _Transient(NamedTuple):
    """The last states, the latest first, the periods so far, and the length of the cycle once there is one."""

    recent: Float[Array, "period row"]
    elapsed: Int[Array, ""]
    periods: Int[Array, ""]


class PeriodMap(NamedTuple):
    """One forcing period of a scenario from `for_long_run`, with the `control` that `across_period` takes."""

    scenario: Scenario
    timeline: Timeline
    control: Control | None = None

    @property
    def initial(self) -> Point:
        return System.of(self.scenario).pack(self.scenario.initial_state().values())

    @property
    def fewest(self) -> Scalar:
        """The people below whom a compartment is as good as empty."""
        return _VANISHING * lax.stop_gradient(jnp.sum(self.scenario.parameters["population"]))

    def __call__(self, y: Point) -> Point:
        equations = ModelEquations(System.of(self.scenario))
        return across_period(equations, self.scenario, self.timeline, y, control=self.control)[0]

    def transient(self, longest: Int[Array, ""] | int, closeness: float = _SETTLED) -> _Transient:
        """Run from the initial state until it comes back within a relative `closeness`, without derivatives."""
        frozen = lax.stop_gradient(self)
        last_to_begin = jnp.max(jnp.array([0, *(jnp.max(move.wait) for move in self.timeline.segments.moves)]))  # type: ignore[arg-type]

        def one_more(now: _Transient) -> _Transient:
            y = frozen._replace(timeline=frozen.timeline.after(now.elapsed))(now.recent[0])
            recent = jnp.vstack([y, now.recent[:-1]])
            is_vanishing = (y < self.fewest) & (y <= recent[1:])
            is_back = jnp.all((jnp.abs(recent[1:] - y) <= closeness * y) | is_vanishing, axis=1)
            is_back &= now.elapsed >= last_to_begin + LONGEST_CYCLE
            return _Transient(recent, now.elapsed + 1, jnp.where(jnp.any(is_back), jnp.argmax(is_back) + 1, 0))

        def going(now: _Transient) -> Bool[Array, ""]:
            return (now.periods == 0) & (now.elapsed < longest) & jnp.all(jnp.isfinite(now.recent[0]))

        none = jnp.zeros((), int)
        return lax.while_loop(going, one_more, _Transient(jnp.tile(frozen.initial, (LONGEST_CYCLE + 1, 1)), none, none))

    def cycle_near(self, guess: Point, periods: Int[Array, ""]) -> Cycle:
        """Solve for a cycle by Newton's method. Its state is NaN if there is none."""
        sizes = jnp.where(guess > 0, guess, self.fewest / _SETTLED)
        # A total that the model conserves is that of the initial state, and has its derivative.
        guess = guess + (self.initial - lax.stop_gradient(self.initial))
        y, jacobian = fixed_point(lambda y: loops.fori_loop(0, periods, lambda _, y: self(y), y), guess, sizes, _CLOSE)
        jacobian = jnp.nan_to_num(lax.stop_gradient(jacobian), posinf=0, neginf=0)
        multipliers, slopes = jnp.linalg.eigvals(jacobian), jacobian - jnp.eye(len(y))
        multipliers = multipliers[jnp.argsort(-jnp.abs(multipliers), stable=True)]
        to_periodic = -sizes[:, None] * jnp.linalg.inv(slopes + holding_totals(slopes)) / sizes[None]
        ok = (periods > 0) & (jnp.abs(multipliers[0]) <= 1 + 1e-6) & jnp.all(jnp.isfinite(y))
        return Cycle(y, periods, multipliers, to_periodic, ok)


def settled(scenario: Scenario, longest: int = LONGEST_TRANSIENT) -> Cycle:
    """Find the attractor of a scenario from `for_long_run`. If it is no cycle, `y` is where the transient ended."""
    period_map = PeriodMap(scenario, one_period(scenario).timeline)
    recent, _, periods = period_map.transient(longest)
    is_steady = jnp.abs(recent[periods] - recent[0]) <= _SETTLED * recent[0]
    cycle = period_map.cycle_near(jnp.where(is_steady, recent[0], 0.0), periods)
    return cycle._replace(y=jnp.where(cycle.ok, cycle.y, recent[0]))
