"""The posterior, against one that is computed on a grid."""

import warnings

import numpy as np
import pytest
import xarray
from scipy import integrate, stats

import jaxseir as js
from jaxseir.analyses.fit.posterior import Posterior, diagnosed
from jaxseir.analyses.fit.priors import Priors
from jaxseir.analyses.fit.space import Space
from jaxseir.io.results import write_netcdf

PRIORS = {
    "beta": {"kind": "lognormal", "median": 140, "sd_log": 0.1},
    "reporting": {"kind": "beta", "mean": 0.3, "sd": 0.1},
}


def test_nuts_agrees_with_a_grid_and_arviz_opens_it(outbreak, tmp_path):
    counts = np.random.default_rng(0).poisson(0.2 * outbreak.solve()[0][:10])
    table = outbreak.table(0)[:10].assign(cases=counts)
    scenario = outbreak.scenario.set({"infectious_period": "5 days"})
    free = {"beta": [50, 2000], "reporting": [0.05, 1]}
    found = js.fit(scenario, table, free=free, likelihood="poisson", priors=PRIORS, samples=1500)

    betas, shares = np.linspace(90, 210, 121), np.linspace(0.05, 1, 400)
    means = np.array([outbreak.solve(beta)[0][:10] for beta in betas])[:, None] * shares[:, None]
    log_prior = stats.lognorm.logpdf(betas, 0.1, scale=140)[:, None] + stats.beta.logpdf(shares, 6, 14)
    density = np.exp(stats.poisson.logpmf(counts, means).sum(axis=-1) + log_prior)
    summary = found.summary()["posterior"]
    for name, values, marginal in (("beta", betas, density.sum(1)), ("reporting", shares, density.sum(0))):
        below = integrate.cumulative_trapezoid(marginal, initial=0)
        low, median, high = np.interp([0.025, 0.5, 0.975], below / below[-1], values)
        assert found.intervals[name] == pytest.approx([low, high], abs=0.05 * (high - low))
        assert summary["median"][name] == pytest.approx(median, abs=0.02 * (high - low))
    assert summary["trusted"] and summary["divergences"] == 0

    write_netcdf(found.to_xarray(), tmp_path / "result.nc", found.posterior)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        opened = arviz.from_netcdf(tmp_path / "result.nc")
    assert dict(opened["posterior"]["beta"].sizes) == {"chain": 4, "draw": 1500}
    with xarray.open_datatree(tmp_path / "result.nc", engine="h5netcdf") as tree:  # As ArviZ 1 opens it.
        assert tree["posterior/beta"].shape == (4, 1500) and tree["draws"].shape == (20, 2)
    assert float(arviz.rhat(opened)["beta"]) == pytest.approx(summary["r_hat"]["beta"], abs=1e-3)
    assert float(arviz.ess(opened)["beta"]) == pytest.approx(summary["ess_bulk"]["beta"], rel=0.05)
    assert all(axes.has_data() for axes in js.plot(found).axes)

    apart = np.random.default_rng(0).normal(0.5, 0.01, (4, 1500, 2))
    apart[0, :, 0] += 0.2
    statistics = {"diverging": np.eye(4, 1500, dtype=bool), "tree_depth": np.ones((4, 1500))}
    fields, (note,) = diagnosed(Posterior(apart[0, 0], apart, statistics), Space.of(scenario, free))
    assert not fields["trusted"] and "Do not trust" in note and "disagree on beta" in note and "4 of 6,000" in note


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        ({"kind": "normal", "mean": "0.5 / day", "sd": 40}, stats.norm(182.5, 40)),
        ({"kind": "gamma", "mean": 300, "sd": 100}, stats.gamma(9, scale=100 / 3)),
        ({"kind": "uniform"}, stats.uniform(50, 1950)),
        ({"kind": "log_uniform"}, stats.loguniform(50, 2000)),
    ],
)
def test_each_prior_has_its_density_on_the_scale_of_the_search(outbreak, prior, exact):
    space, u = Space.of(outbreak.scenario, {"beta": [50, 2000]}), np.linspace(0.01, 0.7, 9)[:, None]
    gap = Priors.of(space, {"beta": prior}).each(space, u) - exact.logpdf(space.values(u)) - np.log(space.values(u))
    assert np.ptp(gap) < 1e-9


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"bta": {"kind": "uniform"}}, "not free. Did you mean 'beta'"),
        ({"beta": {"mean": 3}}, "has no kind"),
        ({"beta": [1, 2]}, "Give a distribution"),
        ({"beta": {"kind": "normal", "mean": 100}}, "takes mean and sd"),
        ({"beta": {"kind": "normal", "mean": 0.4, "sd": 1}}, "outside the bounds"),
        ({"beta": {"kind": "beta", "mean": 100, "sd": 1}}, "within 0 to 1"),
    ],
)
def test_a_wrong_prior_is_refused(outbreak, priors, message):
    with pytest.raises(js.InputError, match=message):
        js.fit(outbreak.scenario, outbreak.table(5), free=outbreak.free, priors=priors)
