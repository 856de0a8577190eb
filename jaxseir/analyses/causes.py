"""The true cause of a computation that gave no answer.

A search or a batch only learns that its numbers are not finite, and would blame its steps, its range or its bounds. So
the model is solved again under error control, to see whether one of its own flows is the cause.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.arrays import under_transformation
from jaxseir.errors import ComputationError, InputError, InputWarning
from jaxseir.models.flows import balance
from jaxseir.models.survey import rates
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import replaced
from jaxseir.scenario.limits import cause_of_speed, fastest_exit
from jaxseir.solve.signs import LONG_RUN
from jaxseir.system.lean import without_settings
from jaxseir.words import listed

if TYPE_CHECKING:
    from jaxseir.analyses.simulate.result import Trajectory

Verb = TypeVar("Verb", bound=Callable[..., Any])

#: The stops of the run that looks for a cause.
_STOPS = 2000
_TOLERANCE = 1e-7
#: A flow is named as fast from this rate a year, which is 100 a day.
_FAST = 36_500


def explained(verb: Verb) -> Verb:
    """Let a verb's `ComputationError` name the flow or the value of its scenario that is to blame, if one is."""

    @functools.wraps(verb)
    def explaining(*arguments: object, **keywords: object) -> object:
        try:
            return verb(*arguments, **keywords)
        except ComputationError as error:
            scenario = next(iter(arguments), keywords.get("scenario"))
            if isinstance(scenario, Scenario) and (message := with_cause(scenario, str(error))) != str(error):
                raise ComputationError(message) from None
            raise

    return cast(Verb, explaining)


def with_cause(scenario: Scenario, message: str) -> str:
    """Return the message of a failure with any fast flow named, or in its place a flow that stops being a number."""
    if under_transformation(scenario):
        return message
    if (fastest := fastest_exit(scenario)).rate > _FAST:
        return f"{message} With {cause_of_speed(scenario)}, {fastest}."
    nobody_infected = scenario.initial | dict.fromkeys(scenario.model.infected, np.zeros(scenario.shape))
    for start in (scenario, replaced(scenario, initial=nobody_infected)):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
            if not (run := closely_followed(start, LONG_RUN)).ok:
                when, flows = where_it_failed(start, run)
                if flows:
                    return (
                        f"The model cannot be solved{'' if start is scenario else ' without infection'}. {when}{flows}"
                    )
    return message


def closely_followed(scenario: Scenario, years: float) -> "Trajectory":
    """Solve a scenario under error control, with many stops."""
    from jaxseir.analyses.simulate.driver import simulate

    times = np.linspace(0, years, _STOPS)
    return jax.device_get(simulate(without_settings(scenario), times=times, tolerance=_TOLERANCE))


def where_it_failed(scenario: Scenario, run: "Trajectory") -> tuple[str, str]:
    """Say when and why such a run gave up, and name any flows that are to blame."""
    solved = np.isfinite(run[scenario.model.susceptible]).reshape(_STOPS, -1).all(axis=1)
    last = max(int(solved.sum()) - 1, 0)
    flows = name_failing_flows(at_stop(scenario, run, last), float(run.time[1]))
    return f"After {run.time[last]:.3g} years, {run.why_not_ok()}", flows


def at_stop(scenario: Scenario, run: "Trajectory", stop: int) -> Scenario:
    """Return the scenario as it would start from one of a run's stops."""
    state = {name: np.reshape(run[name][stop], scenario.shape) for name in scenario.model.compartments}
    start = scenario.start + float(run.time[stop])
    return replaced(scenario, initial=state, start=start, exact_start=True) if stop else scenario


def name_failing_flows(scenario: Scenario, span: float) -> str:
    """Name any flows that stop being numbers as the initial state goes straight on for a few times `span` years."""
    model, state = scenario.model, scenario.initial_state()

    def values_after(years: float) -> dict[str, np.ndarray]:
        return {k: np.asarray(v(scenario.start + years)) if callable(v) else v for k, v in scenario.with_clock.items()}

    flows = model.evaluate(jax.tree.map(jnp.asarray, state), jax.tree.map(jnp.asarray, values_after(0))).values()
    slopes = dict(zip(state, np.nan_to_num(balance(flows, model.compartments, scenario.shape)), strict=True))
    for ahead in span * np.array([0, 0.25, 1, 4]):
        found = rates(model, {name: state[name] + ahead * slopes[name] for name in state}, values_after(ahead))
        if failing := [repr(name) for name, rate in found.items() if not np.isfinite(rate).all()]:
            return f" The flow is {listed(failing)}."
    return ""
