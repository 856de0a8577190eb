"""The stepper that goes by chance, over the same flows and events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo

import jaxseir as js
from jaxseir.solve.chance import ChanceStepper, lane_keys
from jaxseir.solve.control import EqualSteps
from jaxseir.solve.equations import ModelEquations
from jaxseir.solve.runs import Course, run
from jaxseir.system.cutting import Extent
from jaxseir.system.system import System
from jaxseir.xla import compiled, lanes


def by_chance(scenario, runs, years, steps_per_year, counted=(), noise=()):
    """The rows of each run at the end."""
    equations, extent = ModelEquations(System.of(scenario), counted=counted), Extent.of(scenario, years)

    def ends(scenario, runs):
        course = lanes.tile(lanes.one_lane(Course.of(scenario, np.array([years]), extent)), len(runs))
        state = course.begin(equations, 0, rescales=False)._replace(key=lane_keys(7, runs))
        control = EqualSteps(jnp.asarray(steps_per_year))
        return run(equations, ChanceStepper(noise), control, state, course, lambda state, _: state.y)[0]

    return np.asarray(compiled(ends)(scenario, np.asarray(runs)))


def test_an_outbreak_takes_off_with_the_chance_of_a_branching_process():
    parameters = {"population": 2000, "beta": 100, "infectious_period": 1 / 25}
    scenario = js.Scenario(js.models.sir, parameters=parameters, initial={"S": 1999, "I": 1}, pulse={"fraction": 0.5})
    S, I, R, infections, vaccinated = y = by_chance(
        scenario, range(800), 0.4, 400.0, ("infection", "pulse_vaccination")
    )
    assert (y >= 0).all() and (y == y.round()).all()
    assert (S + I + R == 2000).all() and (1999 - infections - vaccinated == S).all()
    assert (vaccinated.mean(), vaccinated.var()) == pytest.approx((999.5, 499.75), rel=0.15)
    # The pulse halves r0 to 2. The sampling error is 0.018, and the steps add 0.015.
    assert np.mean(infections > 100) == pytest.approx(1 - 1 / 2, abs=0.06)


def test_a_run_depends_on_its_number_alone_and_travel_has_the_right_mean():
    travel = np.array([[0, 2, 1], [0, 0, 0], [3, 0, 0]])
    parameters = {"population": [900, 50, 50], "beta": 0, "gamma": 0, "mu": 0, "waning": 0, "travel": travel}
    scenario = js.Scenario(zoo.towns, groups="abc", parameters=parameters, initial={"S": [900, 50, 50]})
    y, noisy = (by_chance(scenario, range(200), 0.2, 250.0, noise=noise) for noise in ((), (("travel_S", 0.1),)))
    assert (y.sum(0) == 1000).all()
    expected = jax.scipy.linalg.expm(0.2 * (travel.T - np.diag(travel.sum(1)))) @ np.array([900, 50, 50.0])
    np.testing.assert_allclose(y[:3].mean(1), expected, rtol=0.03)
    np.testing.assert_allclose(noisy[:3].mean(1), expected, rtol=0.05)
    assert noisy[1].var() > 5 * y[1].var()
    np.testing.assert_array_equal(by_chance(scenario, range(199, -1, -1), 0.2, 250.0), y[:, ::-1])


def test_what_is_not_people_is_refused():
    parameters = dict.fromkeys(zoo.water.parameters, 1) | {"population": 100}
    with pytest.raises(js.InputError, match="B is not people"):
        by_chance(js.Scenario(zoo.water, parameters=parameters), range(2), 1.0, 10.0)
