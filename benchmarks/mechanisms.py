"""Each mechanism of our own beside the general one that it stands in for. Their docstrings quote these times.

python benchmarks/mechanisms.py
"""

from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from gradients import measles, timed

import jaxseir as js
from jaxseir.analyses.design import problem
from jaxseir.numerics.anderson import fixed_point
from jaxseir.periodic import adjoint, disease_free, on_grid
from jaxseir.periodic.forcing import ForcingPeriod
from jaxseir.periodic.linearised import Linearised
from jaxseir.periodic.screening import r0_of_each
from jaxseir.periodic.thresholds import r0_from_roots, solved, without_multiplier
from jaxseir.system.lean import for_one_period
from jaxseir.xla import lanes

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


def show(job: str, **ways: Callable[[], object]) -> None:
    times = {name: timed(way) for name, way in ways.items()}
    print(
        job,
        *(f"\n  {name}: {warm:.4f} s, or {first:.1f} s at first" for name, (first, warm) in times.items()),
        flush=True,
    )


def of_a_design() -> None:
    scenario = for_one_period(measles(vaccination_rate=js.schedules.Steps(np.full(52, 0.3))))

    def by_grid(scenario: js.Scenario) -> jax.Array:
        linear = Linearised.of(scenario)
        return jnp.max(on_grid.upper_curve(linear, on_grid.orbit(linear, on_grid.grid(scenario, 208, peaks=True)[0])))

    grid, through_time = jax.jit(jax.grad(by_grid)), jax.jit(jax.grad(lambda each: js.measure(each, "r0_sup")))
    show("The gradient of r0_sup in 52 rates", on_grid=lambda: grid(scenario), measure=lambda: through_time(scenario))


def of_a_search() -> None:
    scenario = js.load(CONFIGS / "measles_design.toml")

    def without_sqp() -> object:
        with mock.patch.object(problem, "_MAX_SQP_WORK", 0):
            return js.design(scenario, simple=False).cost

    show("A design of 52 rates", sqp=lambda: js.design(scenario, simple=False).cost, augmented_lagrangian=without_sqp)


def of_many_groups() -> None:
    scenario = js.load(CONFIGS / "programme.toml")
    scenario = scenario.freeze(scenario.start)
    # A change runs the scenario's history again, which is not what is timed. No scenario is solved twice.
    another = [scenario.set({"born_protected": share}) for share in np.linspace(0.9, 1, 16)].pop
    groups = f"in {len(scenario.groups)} groups"
    show(f"r0 {groups}", screening=lambda: r0_of_each([another()]), newton=lambda: without_multiplier(another()).r0)
    found, general = solved(scenario), jax.jit(jax.grad(r0_from_roots))
    show(f"The gradient of r0 {groups}", adjoint=lambda: adjoint.log_r0_gradient(found), dense=lambda: general(*found))

    linear, period = Linearised.of(found.scenario), lanes.one_lane(ForcingPeriod.of(found.scenario, 0.0)[0])

    def image(x: jax.Array, _: None = None) -> jax.Array:
        return x + disease_free.one_period(linear, 0, x, period, found.roots.orbit.steps_per_year[None], 1.0)[0]

    plain = optimistix.FixedPointIteration(rtol=0, atol=1e-12)
    show(
        f"The disease-free orbit {groups}",
        anderson=jax.jit(lambda: fixed_point(image, period.start, 1e-12)),
        optimistix=jax.jit(lambda: optimistix.fixed_point(image, plain, period.start, max_steps=100_000).value),
    )


if __name__ == "__main__":
    of_a_design()
    of_a_search()
    of_many_groups()
