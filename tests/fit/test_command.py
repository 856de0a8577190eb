import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import jaxseir as js

TRUTH = {"beta.mean": 1250, "beta.amplitude": 0.15, "initial.S": 115_000, "reporting": 0.5, "dispersion": 20}


def test_the_bundled_scenario_recovers_its_values_and_can_be_fitted_again(command):
    command("init", "measles_fit")
    assert "simulated by jaxseir" in Path("measles_fit_simulated.csv").read_text().splitlines()[0]
    status, out, _ = command("fit", "measles_fit.toml", "--out", "a", "--json", "--set", "fit.starts=24")
    summary = json.loads(out)
    assert status == 0
    for path, value in TRUTH.items():
        assert summary["intervals"][path][0] < value < summary["intervals"][path][1]
    assert summary["critical_coverage"] == pytest.approx(1 - 1 / summary["r0"], rel=1e-6)
    assert summary["critical_coverage_interval"] == pytest.approx(1 - 1 / np.array(summary["r0_interval"]), rel=1e-6)
    assert summary["forecast"]["skill"] > 0.5
    assert len(pd.read_csv("a/result.csv")) == 521
    with xarray.open_dataset("a/result.nc") as result:
        inside = (result["predicted_low"] <= result["count"]) & (result["count"] <= result["predicted_high"])
        assert float(inside.mean()) == pytest.approx(0.95, abs=0.025)
        peak = summary["estimates"]["beta.mean"] * (1 + summary["estimates"]["beta.amplitude"])
        assert float(result["season"].max()) == pytest.approx(peak, rel=1e-5)

    fitted = js.load("a/scenario.toml")
    assert fitted.start == 2001
    assert js.log_likelihood(fitted) == pytest.approx(summary["log_likelihood"], abs=1e-4)
    assert js.thresholds(fitted).r0 == pytest.approx(summary["r0"], rel=1e-12)
    quick = "--set", "fit.starts=1", "--set", "fit.draws=20", "--set", "fit.thresholds=false"
    status, out, _ = command("fit", "a/scenario.toml", "--out", "b", "--profile", *quick)
    assert status == 0
    assert "1 of 1 starts agree" in out
    assert any("had only one start" in note for note in json.loads(Path("b/summary.json").read_text())["notes"])
    assert json.loads(Path("b/summary.json").read_text())["estimates"] == pytest.approx(summary["estimates"], rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("fit.observe=onsets", "Did you mean 'onset'"),
        ('fit.observe=["onset", "I"]', "mixes flows and compartments"),
        ("fit.group=young", "not a group"),
        ("fit.likelihood=normal", "negative_binomial"),
        ("fit.sead=1", "Did you mean 'seed'"),
        ("fit.file=cases.csv", "Did you mean 'data'"),
        ('fit.free.beta.peak=["-3 months", "4 months"]', "add a year to both ends"),
        ("fit.starts=0", "fit.starts = 0"),
        ("fit.data=nowhere.csv", "nowhere.csv"),
        ("fit.free={}", "Nothing is free"),
        ("fit.free.beta=[1, 2]", "Free its fields: beta.mean"),
        ("fit.free.reportng=[0, 1]", "Did you mean 'reporting'"),
        ("fit.free.beta.mean=[9, 2]", "low below high"),
        ("fit.free.beta.amplitude=[0, 2]", "makes the schedule go negative"),
        ("fit.free.reporting=[0.1, 3]", "is above 1"),
        ("fit.free.initial.R=[1, 2]", "rest of the population"),
        ("fit.free.parameters.beta.mean=[1, 2]", "twice"),
        ("fit.profile=latent_period", "not free"),
        ("fit.holdout=50", "none to fit"),
        ("fit.holdout=9.95", "Give more rows"),
        ("start=2005", "after the first observation"),
        ("fit.start=1", "past the limit"),
    ],
)
def test_bad_input_is_refused_before_compiling(command, compilations, change, message):
    command("init", "measles_fit")
    with compilations() as compiled:
        status, _, error = command("fit", "measles_fit.toml", "--set", change)
    assert status == 2
    assert message in error
    assert not any("forwards" in name for name in compiled)


@pytest.mark.filterwarnings("ignore::jaxseir.InputWarning")
@pytest.mark.parametrize(
    ("days", "counts", "options", "message"),
    [
        ([0, 1, 1, 2, 3, 4], [1, 5, 3, 2, 8, 1], {}, "`repeats`"),
        (range(6), [1, 5, -3, 2, 8, 1], {}, "`negative`"),
        (range(6), [0] * 6, {}, "nothing to fit"),
        (range(6), [1, 2, 4, 8, 9, 12], {"cumulative": True, "observe": "I"}, "running totals"),
    ],
)
def test_series_that_cannot_be_fitted_are_refused(outbreak, days, counts, options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit(outbreak.scenario, pd.DataFrame({"day": days, "cases": counts}), free=outbreak.free, **options)


def test_a_scenario_without_infection_is_refused(outbreak):
    with pytest.raises(js.InputError, match="Nobody is ever infected"):
        js.fit(outbreak.scenario.set({"initial.I": 0}), outbreak.table(5), free=outbreak.free)
