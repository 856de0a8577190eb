"""Time designs of the least harm against CasADi with IPOPT, once both have run before.

    python benchmarks/control.py

Each side sets its problem up and solves it from one start, in the same RK4 steps. jaxseir's time also has its best
constant plan and its accurate checks. The target is at most twice CasADi's time. Needs the `bench` extra.
"""

import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np

import jaxseir as js

TARGET = 2


class Case(NamedTuple):
    """An SEIR model by group, with rates a year and stays in days, and the design that is asked of it."""

    people: list[float]
    susceptible: list[float]
    infectious: list[float]
    contacts: list[list[float]]
    beta: float
    stays: tuple[float, float]
    design: dict
    steps_in_each: int
    season: float = 0.0
    birth_rate: float = 0.0
    waning_rate: float = 0.0
    fatality: float | list[float] = 0.0


CASES = {
    "an outbreak, 26 steps": Case(
        [1e6], [9e5], [100], [[1]], 130, (4, 7),
        {"minimise": {"infections": 1, "effort_squared": 6e4}, "steps": 26, "max_rate": 8, "horizon": 0.5}, 8,
    ),
    "deaths in three ages, 6 steps": Case(
        [1.1e6, 3e6, 9e5], [9.9e5, 2.7e6, 8.1e5], [22, 60, 18],
        [[4, 1, 0.5], [1, 1.3, 0.6], [0.5, 0.6, 1.2]], 100, (2, 4),
        {"minimise": {"deaths": 1}, "subject_to": {"effort": 0.2}, "steps": 6, "max_rate": 6, "horizon": 1}, 61,
        fatality=[0.01, 0.05, 1.5],
    ),
    "seasons in the long run, 12 steps": Case(
        [1e6], [6e5], [1000], [[1]], 100, (2, 6),
        {"minimise": {"infections": 1}, "subject_to": {"effort": 0.6}, "steps": 12, "max_rate": 5}, 31,
        season=0.15, birth_rate=0.0125, waning_rate=2,
    ),
}  # fmt: skip


def scenario_of(case: Case) -> js.Scenario:
    parameters = {
        "population": case.people,
        "beta": {"kind": "cosine", "mean": case.beta, "amplitude": case.season},
        "latent_period": case.stays[0] / 365,
        "infectious_period": case.stays[1] / 365,
        "birth_rate": case.birth_rate,
        "waning_rate": case.waning_rate,
        "disease_death_rate": case.fatality,
    }
    if len(case.people) == 1:
        initial = {"S": case.susceptible[0], "I": case.infectious[0]}
        return js.Scenario(js.models.seir, parameters=parameters | {"population": case.people[0]}, initial=initial)
    parameters |= {"contact_matrix": case.contacts, "ageing_rate": 0}
    initial = {"S": case.susceptible, "I": case.infectious}
    return js.Scenario(js.models.age_seir, groups="abc", parameters=parameters, initial=initial)


def with_casadi(case: Case) -> float:
    """Solve by multiple shooting, with a node at each step of the schedule. The guess is a run under a low rate."""
    groups, total, asked = len(case.people), sum(case.people), case.design
    steps, years = asked["steps"], asked.get("horizon", 1)
    h, (onset, recovery), m = years / steps / case.steps_in_each, (365 / stay for stay in case.stays), case.birth_rate
    y, t, rate = casadi.SX.sym("y", 4 * groups + 3), casadi.SX.sym("t"), casadi.SX.sym("rate", groups)

    def field(t: casadi.SX, y: casadi.SX) -> casadi.SX:
        """The rows are shares of everyone, and then the infections, the deaths and the effort so far."""
        S, E, I, R = casadi.vertsplit(y[:-3], groups)
        N, dying = S + E + I + R, casadi.DM(case.fatality) * I
        beta = case.beta * (1 + case.season * casadi.cos(2 * math.pi * t))
        new = beta * S * (casadi.DM(case.contacts) @ I) / casadi.sum1(N)
        return casadi.vertcat(
            m * N - new - (m + rate) * S + case.waning_rate * R,
            new - (onset + m) * E,
            onset * E - (recovery + m) * I - dying,
            recovery * I + rate * S - (case.waning_rate + m) * R,
            casadi.sum1(new),
            casadi.sum1(dying),
            casadi.sum1(rate * N) / casadi.sum1(N),
        )

    k1 = field(t, y)
    k2 = field(t + h / 2, y + h / 2 * k1)
    k3 = field(t + h / 2, y + h / 2 * k2)
    one = casadi.Function("one", [t, y, rate], [y + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(t + h, y + h * k3))])
    x = casadi.SX.sym("x", 4 * groups)
    end = casadi.vertcat(x, 0, 0, 0)
    for i in range(case.steps_in_each):
        end = one(t + i * h, end, rate)
    across, times = (
        casadi.Function("across", [x, t, rate], [end[:-3], end[-3:]]),
        casadi.DM(range(steps)).T / steps * years,
    )

    S, I = np.array(case.susceptible), np.array(case.infectious)
    first, run = np.hstack([S, 0 * S, I, case.people - S - I]) / total, across.mapaccum(steps)
    guess = first[:, None]
    for _ in range(1 if "horizon" in asked else 20):
        guess = np.array(run(guess[:, -1], times, 0.2)[0])
    problem = casadi.Opti()
    ends, rates = problem.variable(4 * groups, steps), problem.variable(groups, steps)
    before = casadi.horzcat(first if "horizon" in asked else ends[:, -1], ends[:, :-1])
    after, totals = across.map(steps)(before, times, rates)
    infections, deaths, effort = casadi.vertsplit(casadi.sum2(totals) / years)
    measures = {
        "infections": total * infections,
        "deaths": total * deaths,
        "effort_squared": casadi.sumsqr(rates) / steps,
    }
    objective = sum(weight * measures[name] for name, weight in asked["minimise"].items())
    problem.minimize(objective / (1e3 if "deaths" in asked["minimise"] else total))
    problem.subject_to([after == ends, problem.bounded(0, rates, asked["max_rate"]), casadi.vec(ends) >= 0])
    if "horizon" not in asked:  # Any population is periodic, so its size must be said.
        problem.subject_to(casadi.sum1(ends[:, 0]) <= 1 + 1e-9)
        problem.subject_to(casadi.sum1(ends[:, 0]) >= 1)
    if "subject_to" in asked:
        problem.subject_to(effort <= asked["subject_to"]["effort"])
    problem.set_initial(ends, guess)
    problem.set_initial(rates, 0.2)
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return float(problem.solve().value(objective))


def timed(solve: Callable[[], float]) -> tuple[float, float]:
    """Return the median of three times, after a first run, and the minimum that was found."""
    found, times = solve(), []
    for _ in range(3):
        began = time.perf_counter()
        solve()
        times.append(time.perf_counter() - began)
    return statistics.median(times), found


def main() -> int:
    ratios = []
    for name, case in CASES.items():
        scenario = scenario_of(case)
        ours, least = timed(lambda scenario=scenario, case=case: js.design(scenario, starts=1, **case.design).minimised)
        theirs, rival = timed(lambda case=case: with_casadi(case))
        ratios.append(ours / theirs)
        print(f"{name:34} jaxseir {ours:5.2f} s ({least:.7g})   CasADi {theirs:5.2f} s ({rival:.7g})")
    print(f"The target of {TARGET} times CasADi's time is {'met' if max(ratios) <= TARGET else 'missed'}.")
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
