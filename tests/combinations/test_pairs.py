"""Every pair of kind of model, verb and feature, through the commands, against `reference.py`.

CI runs every refusal and a seeded sample of the cases. `pytest -m slow tests/combinations` runs the rest, and
COMBINATIONS_SEED in the environment draws another set of cases that holds the same pairs.
"""

import json
import os
import random
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import xarray
from combinations import pairs, reference, written
from combinations.pairs import Case

import jaxseir as js

SEED = int(os.environ.get("COMBINATIONS_SEED", 0))
CASES = pairs.covering(SEED)
SAMPLE = random.Random(SEED).sample(CASES, 2)
#: The counts are for each eighth of a year, and one case in a thousand is reported.
TIMES, REPORTING = np.arange(13) / 8, 1e-3
LONG_RUN = ("thresholds", "sweep", "orbits")


class Study:
    """The files of one case in the working folder, the commands that are run on them, and the reference `epidemic`."""

    def __init__(self, case, command):
        self.case, self.command, self.names = case, command, written.names_in(case.kind)
        self.epidemic = reference.Epidemic(case.features, case.kind == "delay")
        self.file, self.draws, self.begins = "scenario.toml", None, 0.0
        written.write_scenario(case.kind, self.epidemic, Path())

    def attempt(self, verb, keys, *flags):
        keys = keys | ({"solver": "Kvaerno5"} if "stiff solver" in self.case.features else {})
        asked = Path(self.file).with_name("asked.toml")
        asked.write_text(tomli_w.dumps(tomllib.loads(Path(self.file).read_text()) | {verb: keys}))
        return self.command(verb, asked, "--out", verb, *flags)

    def run(self, verb, keys, *flags):
        """Return the command's summary and its dataset."""
        flags += ("--draws", "fit/result.nc") if self.draws is not None and verb not in ("sweep", "orbits") else ()
        status, out, error = self.attempt(verb, keys, *flags)
        print(out, error)
        assert status == 0, error
        assert self.command("report", verb, "--out", verb)[0] == 0
        return json.loads(Path(verb, "summary.json").read_text()), xarray.load_dataset(Path(verb, "result.nc"))

    def fit(self):
        self.counts = np.random.default_rng(1).poisson(REPORTING * self.epidemic.cases(TIMES))
        written.write_cases(TIMES, self.counts, Path())
        summary, result = self.run("fit", self.keys("fit"))
        self.file, self.draws, self.begins = (
            "fit/scenario.toml",
            result.draws.values[:, 0] / self.names.years,
            TIMES[-1],
        )
        self.epidemic = self.epidemic.but(beta=summary["estimates"][self.names.beta] / self.names.years)
        return summary

    def keys(self, verb):
        """Return the section that a verb needs at the least."""
        path, years = self.names.beta, self.names.years
        return {
            "simulate": {"duration": 2, "every": 0.5},
            "sweep": {"vary": {path: [50 * years, 70 * years]}, "transient": reference.SETTLED - 1, "samples": 4},
            "orbits": {"vary": path, "start": 50 * years, "stop": 70 * years, "max_step": 0.2},
            "fit": {"data": "cases.csv", "time_unit": "years", "date_marks": "start", "observe": "infection"}
            | {"likelihood": "poisson", "reporting": REPORTING, "free": {path: [40 * years, 90 * years]}}
            | {"starts": 1, "draws": 40, "widen": 1, "thresholds": False},
            "risk": {"runs": 200, "duration": 1},
        }.get(verb, {})

    def mean(self, function):
        """Return the mean of a smooth function of the epidemic over any draws, from its values at two of them."""
        if self.draws is None:
            return function(self.epidemic)
        betas = self.draws.mean() + self.draws.std() * np.array([-1, 1])
        return np.mean([function(self.epidemic.but(beta=beta)) for beta in betas])


def on_grid(values, epidemic):
    return values.transpose(*(name for name in ("place", "group") if name in values.dims)).values.reshape(
        epidemic.people.shape
    )


def check_simulate(study):
    _, result = study.run("simulate", study.keys("simulate"))
    if study.draws is None:
        for name, expected in zip("SEIR", study.epidemic.state(2), strict=True):
            np.testing.assert_allclose(on_grid(result[name][-1], study.epidemic), expected, rtol=1e-5)
        return
    for name, level in (("S_low", 0.025), ("S", 0.5), ("S_high", 0.975)):
        beta = -np.quantile(-study.draws, level, method="inverted_cdf")  # S falls as beta rises.
        expected = study.epidemic.but(beta=beta).state(study.begins + 2)[0]
        np.testing.assert_allclose(on_grid(result[name][-1], study.epidemic), expected, rtol=1e-4)


def check_thresholds(study):
    summary, _ = study.run("thresholds", {})
    assert study.epidemic.growth(summary["r0"]) == pytest.approx(0, abs=1e-4)
    if study.draws is not None:
        ends = summary["r0"] / study.epidemic.beta * np.quantile(study.draws, [0.025, 0.975])
        assert summary["draws"]["r0"]["interval"] == pytest.approx(ends, rel=2e-3)


def check_sweep(study):
    _, result = study.run("sweep", study.keys("sweep") | {"early_stop": False})
    last, epidemic = result.isel({study.names.beta: -1}), study.epidemic.but(beta=70)
    assert (last.regime, last.period) == ("periodic", 1)
    for name, expected in zip("SEIR", epidemic.state(reference.SETTLED), strict=True):
        np.testing.assert_allclose(on_grid(last[name].isel(sample=0), epidemic), expected, rtol=1e-4)
    assert epidemic.growth(float(last.r0)) == pytest.approx(0, abs=1e-3)


def check_orbits(study):
    _, result = study.run("orbits", study.keys("orbits"))
    last = result.isel(point=int(result[study.names.beta].argmax("point")), sample=0)
    assert last.stable and float(last[study.names.beta]) == pytest.approx(70 * study.names.years)
    for name, expected in zip("SEIR", study.epidemic.but(beta=70).state(reference.SETTLED), strict=True):
        np.testing.assert_allclose(on_grid(last[name], study.epidemic), expected, rtol=1e-5)


def check_fit(study):
    summary, beta = study.fit(), study.epidemic.beta

    def log_likelihood(beta):
        means = REPORTING * study.epidemic.but(beta=beta).cases(TIMES)
        return np.sum(study.counts * np.log(means) - means)

    below, peak, above = map(log_likelihood, beta + np.array([-0.1, 0, 0.1]))
    error = 0.1 / np.sqrt(2 * peak - below - above)
    assert (above - below) / 0.2 * error == pytest.approx(0, abs=0.02)
    interval = np.array(summary["intervals"][study.names.beta]) / study.names.years
    assert interval == pytest.approx(beta + 1.96 * error * np.array([-1, 1]), abs=0.1 * error)


def check_design(study):
    """Ask for the least effort that keeps r0 at 0.99, or under a table for the fewest infections in two years."""
    keys = {"rate": study.names.vaccination, "steps": 1, "starts": 1, "max_rate": 20}
    harm = {"minimise": "infections", "subject_to": {"effort": 0.5}, "horizon": 2, "samples": 20}
    summary, _ = study.run("design", keys | (harm if "tables" in study.case.features else {"constraint": "r0"}))
    rates = np.asarray(js.load("design/scenario.toml").get(study.names.vaccination)(study.begins + 0.5))
    if "tables" in study.case.features:
        designed = study.epidemic.but(vaccination=rates, since=study.begins)
        assert designed.effort(2) == pytest.approx(0.5, rel=1e-2)
        expected = designed.cases([study.begins, study.begins + 2])[0] / 2
        assert summary["measures"]["infections"] == pytest.approx(expected, rel=1e-4 if study.draws is None else 1e-2)
        return
    designed = study.epidemic.but(vaccination=rates)
    at_estimate = summary["levels"][0]
    assert designed.growth(at_estimate) == pytest.approx(0, abs=1e-4)
    beta_at_limit = 0.99 / at_estimate * designed.beta
    if study.draws is None:
        assert beta_at_limit == pytest.approx(designed.beta, rel=1e-4)
    else:
        assert np.quantile(study.draws, 0.75) < beta_at_limit < 1.0001 * study.draws.max()


def check_compare(study):
    options = {"as it is": {}, "more": {study.names.vaccination: 0.8}}
    summary, _ = study.run("compare", {"duration": 2, "options": options})
    for option, changes in zip(summary["options"], ({}, {"vaccination": 0.8, "since": study.begins}), strict=True):
        expected = study.mean(lambda each, changes=changes: each.but(**changes).cases(study.begins + np.array([0, 2])))
        assert option["infections"] == pytest.approx(expected, rel=1e-4)


def check_risk(study):
    """Millions of people follow the equations. A stiff solver acts only in the transient, so it is given one."""
    is_settled = "stiff solver" in study.case.features and not {"tables", "uncertainty"} & set(study.case.features)
    summary, _ = study.run("risk", study.keys("risk") | ({"transient": reference.SETTLED} if is_settled else {}))
    first = reference.SETTLED if is_settled else study.begins
    assert summary["mean_infections"] == pytest.approx(study.mean(lambda e: e.cases([first, first + 1])), rel=3e-3)


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c not in SAMPLE)) for c in CASES], ids=str
)
def test_a_case_agrees_with_the_reference(case, command):
    study = Study(case, command)
    if "uncertainty" in case.features and case.verb != "fit":
        study.fit()
    if "tables" in case.features and case.verb in LONG_RUN:
        Path(study.file).write_text("freeze = 2\n" + Path(study.file).read_text())
        study.epidemic = study.epidemic.but(features=tuple(set(case.features) - {"tables"}))
    globals()[f"check_{case.verb}"](study)


LIMITS = [(pair, each.words) for each in pairs.REFUSED + pairs.QUALIFIED for pair in each.pairs if each.words]


@pytest.mark.parametrize(("pair", "words"), LIMITS, ids=[" ".join(pair) for pair, _ in LIMITS])
def test_a_refusal_gives_its_reason(pair, words, command):
    kind = next((each for each in pair if each in pairs.KINDS), "built in")
    verb = next((each for each in pair if each in pairs.VERBS), "simulate")
    study = Study(Case(kind, verb, tuple(each for each in pair if each in pairs.FEATURES)), command)
    status, _, error = study.attempt(verb, study.keys(verb))
    assert status == 2 and words in error


def test_the_cases_and_the_refusals_hold_every_pair():
    assert {pair for case in CASES for pair in case.pairs} == pairs.ALL_PAIRS - pairs.REFUSED_PAIRS
    assert len(pairs.ALL_PAIRS) == 6 * 8 + (6 + 8) * 7 + 21
