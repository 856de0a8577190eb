"""A change to a programme acts from its start, and leaves alone what each cohort has already been through."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxseir as js

pytestmark = pytest.mark.filterwarnings("ignore:.*(pyramid far from|only on average|table ends|only children who)")

MONTHS = 15
MONTHLY = np.arange(1, MONTHS + 1) / 12


def by_cohort(scenario, changes):
    """Return the last state and each month's doses, from a register of every cohort that begins two years earlier."""
    y = np.array(list(scenario.initial_state().values()))
    M, S, F, U, E, I, V, R = range(8)
    widths, register, doses = np.array([*[1] * 14, 106, np.inf]), {}, []

    def field(t, flat):
        y, change = flat.reshape(8, -1), -0.03 * flat.reshape(8, -1)
        force = 150 * (y[I].sum() + 50) / y.sum()
        change[[S, F, U]] -= force * y[[S, F, U]]
        change[E] += force * y[[S, F, U]].sum(0) - 36.5 * y[E]
        change[I] += 36.5 * y[E] - 45.625 * y[I]
        change[R] += 45.625 * y[I]
        return change.ravel()

    for month in range(-24, MONTHS):
        p = {"dose1_coverage": 0.4 if month < -3 else 0.6, "dose2_coverage": 0.35, "unreached": 0.1}
        p |= {"dose1_age": 4 / 12, "dose2_age": 10 / 12} | (changes if month >= 0 else {})
        a1, a2, unreached = round(12 * p["dose1_age"]), round(12 * p["dose2_age"]), p["unreached"]
        register[month - 2] = {"reach": 1 - unreached, "first": 0, "second": 0}
        one, two = (register.get(month - age, {"reach": 1, "first": 0, "second": 0}) for age in (a1, a2))
        first = max(min(p["dose1_coverage"], one["reach"]) - one["first"], 0)
        second = max(min(p["dose2_coverage"], two["first"]) - two["second"], 0)
        if month >= 0:
            born, leaving = y.sum() * np.expm1(0.03 / 12), y / widths
            y = y - leaving + np.roll(leaving, 1, axis=1)
            y[M, 0] += born
            y[[M, S, U], 2] += np.array([-1, 1 - unreached, unreached]) * y[M, 2]
            y[[S, V, F], a1] += np.array([-1, 0.7, 0.3]) * first / (one["reach"] - one["first"]) * y[S, a1]
            if second:  # F holds all who had one dose that failed, and the tenth of those with two in whom both did.
                only_one = two["first"] - two["second"]
                y[[F, V], a2] += np.array([-1, 1]) * 0.9 * second / (only_one + 0.1 * two["second"]) * y[F, a2]
            doses.append(first * y[:, a1].sum() + second * y[:, a2].sum())
            for age in range(2, 12) if month == 6 else ():
                doses[-1] += 0.8 * y[:, age].sum()
                moved = 0.8 / register[month - age]["reach"] * y[[S, F], age]
                y[[S, F], age] -= moved
                y[V, age] += moved.sum()
            y = solve_ivp(field, (0, 1 / 12), y.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1].reshape(8, -1)
        one["first"] += first
        two["second"] += second
    return y, doses


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"dose1_coverage": 0.9},
        {"dose1_coverage": 0.2, "dose2_coverage": 0.2},
        {"dose1_coverage": 0.85, "dose2_coverage": 0.8},  # At first, fewer than that have had the first dose.
        {"dose1_age": 8 / 12},  # Those who had it at four months do not get it again.
        {"dose1_age": 8 / 12, "dose1_coverage": 0.8},
        {"dose1_age": 2 / 12},  # Two cohorts are too old for it, and so never get the second either.
        {"dose2_age": 1, "dose2_coverage": 0.55},
        {"dose2_age": 6 / 12},
        {"unreached": 0.02, "dose1_coverage": 0.95},
        {"unreached": 0.2},
    ],
    ids=str,
)
def test_a_change_after_a_history_against_a_register_of_cohorts(today, changes):
    run = js.simulate(today.set(changes), times=MONTHLY)
    expected, doses = by_cohort(today, changes)
    np.testing.assert_allclose([run[name][-1] for name in "MSFUEIVR"], expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(run.doses_given.sum(axis=1), doses, rtol=1e-7)


def test_ways_to_write_one_programme_agree(today):
    def table(times, values):
        return {"dose1_coverage": {"kind": "table", "times": times, "values": values}}

    options = {
        "a number": {"dose1_coverage": 0.9},
        "from the start": table([2026], [0.9]),
        "with its past": table([2021, 2025.75, 2026], [0.4, 0.6, 0.9]),
        "with another past": table([2000, 2026], [0.1, 0.9]),
    }
    found = js.compare(today.set({"dose2_coverage": 0.55}), options, duration=2)
    for name in ("infections", "doses_given"):
        np.testing.assert_allclose(found[name], found[name][[0] * 4], rtol=1e-10)


def test_the_long_run_forgets_the_past(today):
    changed = today.freeze(2026).set({"dose1_coverage": 0.9, "unreached": 0.02})
    afresh = js.Scenario(changed.model, parameters=changed.parameters, groups=changed.groups, start=2026)
    assert float(js.thresholds(changed).r0) == pytest.approx(float(js.thresholds(afresh).r0), rel=1e-12)


def test_an_endemic_start_has_the_coverage_of_the_start_as_its_past(history):
    scenario = js.load(history, changes={"initial.from": "endemic", "dose2_coverage": 0.5})
    run = js.simulate(scenario.set({"dose1_coverage": 0.6}), times=MONTHLY)
    as_a_table = js.simulate(scenario, times=MONTHLY)
    np.testing.assert_allclose(as_a_table.doses_given, run.doses_given, rtol=1e-8)
    sizes = sum(run[name] for name in "MSFUEIVR")
    np.testing.assert_allclose(run.doses_given[:5, 10] / sizes[:5, 10], 0.5 * np.exp(0.03 / 12), rtol=1e-8)


@pytest.mark.parametrize(
    ("record", "said"),
    [
        ({"dose1": [0.5] * 16}, "initial.cohorts needs a list for each of"),
        (dict.fromkeys(("protected", "unreached", "dose1", "dose2"), (0.5, 0.5)), "protected holds 2 values. Give 16"),
    ],
)
def test_a_record_that_does_not_fit_is_refused(today, record, said):
    with pytest.raises(js.InputError, match=said):
        js.Scenario(today.model, parameters=today.parameters, groups=today.groups, initial={"cohorts": record})
