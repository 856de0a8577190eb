"""Why a fit cannot be made.

A search only learns that a point has no likelihood. So the model is solved again at one such point, under error
control, to find the cause.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxseir.analyses.causes import at_stop, closely_followed, name_failing_flows, where_it_failed
from jaxseir.analyses.fit.evidence import Evidence, Site
from jaxseir.analyses.fit.observations import Observations
from jaxseir.arrays import Value
from jaxseir.errors import ComputationError, InputError, InputWarning
from jaxseir.models.survey import rates
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.checks import highest_values
from jaxseir.scenario.limits import cause_of_speed, check_motion, fastest_exit, has_implicit_solver
from jaxseir.scenario.solvers import with_solver
from jaxseir.solve.status import Status
from jaxseir.words import listed

#: The most steps in one run of a deterministic fit.
MAX_STEPS = 400_000
#: The random points within the bounds that are tried before a fit is refused.
_TRIED = 16


def with_solver_of_bounds(evidence: Evidence) -> Evidence:
    """Give a fit an implicit solver if its bounds make it stiff: if even the point nearest to the scenario is."""
    values = evidence.space.values(evidence.guess())
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            guesses = [site.at(values) for site in evidence.sites]
    except InputError:  # `check_solvable` explains this.
        return evidence
    sites = tuple(site._replace(scenario=with_solver(site.scenario, None, others=guesses)) for site in evidence.sites)
    return replace(evidence, scenario=with_solver(evidence.scenario, None, others=guesses), sites=sites)


def check_solvable(evidence: Evidence, *, stochastic: bool) -> None:
    """Refuse at once a fit that would fail at every point within its bounds."""
    space, guess = evidence.space, evidence.guess()
    # Most fits pass at their guess. The second point has the most people, and the fewest of them in [initial].
    roomiest = guess.copy()
    for site in evidence.sites:
        for column, path in zip(site.columns, (resolve(site.scenario, f.path) for f in site.space.each), strict=True):
            roomiest[column] = not path.is_initial if path.counts_people_at_start else guess[column]
    points = space.values(np.vstack([guess, roomiest, np.random.default_rng(0).random((_TRIED, space.size))]))
    for site in evidence.sites:
        faults = []
        for values in points:
            if not (fault := _fault_at(site, values, stochastic)):
                break
            faults.append(fault)
        else:
            raise InputError(f"{_whose(site)}No point within the bounds of fit.free can be fitted. {faults[1]}")


def _fault_at(site: Site, values: np.ndarray, stochastic: bool = False) -> str | None:
    """Say what rules out one point, as far as that is known without solving the model."""
    years = site.end - site.scenario.start
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            scenario = site.at(values)
        check_motion(scenario, years, explicit=False)
    except InputError as error:
        return str(error)
    is_explicit = scenario.chance.step is None if stochastic else not has_implicit_solver(scenario)
    if is_explicit and fastest_exit(scenario).rate * years > MAX_STEPS:
        return _too_fast(scenario, f"the limit of {MAX_STEPS:,} steps in {years:.4g} years")
    return next(filter(None, (_never_runs(scenario, data) for data in site.series)), None)


def _too_fast(scenario: Scenario, steps: str) -> str:
    return (
        f"With {cause_of_speed(scenario)}, {fastest_exit(scenario)}, which is too fast for {steps}. Check its units. "
        'If they are meant, give a deterministic fit solver = "Kvaerno5", or make so short a stage longer.'
    )


def _never_runs(scenario: Scenario, data: Observations) -> str | None:
    """Name an observed flow that a parameter of 0 turns off, whatever the state."""
    if not data.observed.incidence or not np.any(data.count[data.fitted]):
        return None
    model, p = scenario.model, highest_values(scenario)
    state = dict.fromkeys(model.compartments, p["population"] / len(model.compartments))

    def runs(p: Mapping[str, Value]) -> bool:
        found = rates(model, state, p)
        return any(np.any(found[name]) for name in data.observed.names)

    if runs(p):
        return None
    zeros = [name for name, value in p.items() if not np.any(value) and runs(p | {name: value + 0.5})]
    if not zeros:
        return None
    return (
        f"With {listed([f'{name} = 0' for name in zeros])}, the observed flow {listed(data.observed.names)} never "
        f"runs, but {data.column!r} has counts. Set or free {zeros[0]}, or observe another flow."
    )


def why_unsolved(evidence: Evidence, u: np.ndarray, steps_per_year: float) -> str:
    """Say why there is no likelihood, or no gradient, at the point `u`, where the fit took so many `steps_per_year`."""
    values = evidence.space.values(u)
    for site in evidence.sites:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if cause := _fault_at(site, values) or _fault_in_run(site, values, steps_per_year):
                return _whose(site) + cause
    return (
        "At the point that was tried the model can be solved, but the likelihood or its derivative is not a number. "
        "Look in the flows and outputs for a root, power or logarithm of something that is 0, and add a tiny number."
    )


def _fault_in_run(site: Site, values: np.ndarray, steps_per_year: float) -> str | None:
    try:
        run = closely_followed(scenario := site.begun(values), site.end - scenario.start)
    except (InputError, ComputationError) as error:
        return str(error)
    if not run.ok:
        return "".join(where_it_failed(scenario, run))
    times = run.time
    for name in (name for data in site.series for name in data.observed.names if name in run.outputs):
        if not (finite := np.isfinite(run[name]).reshape(len(times), -1).all(axis=1)).all():
            return (
                f"The observed output {name!r} is not a finite number after {times[np.argmin(finite)]:.3g} years. "
                "Look in it for a division by zero, or a root or logarithm of a negative number."
            )
    later = [at_stop(scenario, run, stop) for stop in range(0, len(times), len(times) // 50)]
    fastest = max(later, key=lambda each: fastest_exit(each).rate)
    if fastest_exit(fastest).rate > steps_per_year and not has_implicit_solver(scenario):
        return _too_fast(fastest, f"the fit's shortest steps, of {steps_per_year:,.0f} a year")
    if flows := next(filter(None, (name_failing_flows(each, float(times[-1]) / 200) for each in later)), ""):
        return (
            f"A step can go just past the states that the model reaches, where {Status.NOT_FINITE.explanation}{flows}"
        )
    return None


def _whose(site: Site) -> str:
    return f"fit.series.{site.name}: " if site.name else ""
