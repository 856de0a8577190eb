"""What the public results show of themselves, at a prompt and in a notebook."""

import dataclasses
import io
from html.parser import HTMLParser
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.image import imread

import jaxseir as js
from jaxseir.analyses.design.result import Design
from jaxseir.analyses.fit.result import Fit
from jaxseir.analyses.groups import Labels
from jaxseir.analyses.thresholds.critical import Critical
from jaxseir.analyses.thresholds.equilibria import Equilibria, Equilibrium
from jaxseir.analyses.thresholds.guarantee import Guarantee
from jaxseir.io.results import open_result
from jaxseir.solve.status import Status

STORED = Path(__file__).parents[1] / "stored"
HOSTILE = "<script>alert(1)</script> & $x$"
TAGS = {"div", "style", "p", "b", "table", "caption", "thead", "tbody", "tr", "th", "td"}
FAILURE = next(status for status in Status if status.value)


def shown(result):
    """Return the words of a result's HTML, which must be short, and hold only its own tags, each of them closed."""
    parser, opened, closed, words = HTMLParser(), [], [], []
    parser.handle_starttag = lambda tag, _: opened.append(tag)
    parser.handle_endtag, parser.handle_data = closed.append, words.append
    parser.feed(html := result._repr_html_())
    assert set(opened) <= TAGS and sorted(opened) == sorted(closed)
    assert len(html) < 8000 and len(repr(result)) < 4000
    return " ".join(words)


def measles(**more):
    beta = js.schedules.Cosine(mean=1800, amplitude=0.2)
    return js.Scenario(js.models.seir, disease="measles", parameters={"beta": beta}, initial={"I": 100}, **more)


def thresholds(r0):
    failed = jnp.isnan(r0)
    return js.Thresholds(
        r0, None, None, None, 900 * r0, r0, r0, ~failed, "it has groups", _status=failed * FAILURE.value
    )


def trajectory(people):
    failed = jnp.isnan(people).any()
    series = (jnp.arange(len(people)) / 2, {"S": people}, {}, {}, {})
    return js.Trajectory(
        *series, ~failed, failed * FAILURE.value, ("S",), jnp.ones(()), (), Labels(None, (HOSTILE, "old")), ()
    )


def test_a_scenario_shows_its_values_with_units_and_meanings():
    words = shown(measles(pulse={"fraction": 0.25}, campaigns=[{"coverage": 0.5, "dates": [3], "name": HOSTILE}]))
    for part in ("Cosine: mean 1,800; amplitude 0.2", "(9.49 days)", "transmission rate", "fraction 0.25", HOSTILE):
        assert part in words


def test_a_large_scenario_does_not_list_its_arrays():
    parameters = {
        "contact_matrix": np.arange(6400.0).reshape(80, 80) / 6400,
        "ageing_rate": 1,
        "population": [1e4] * 80,
    }
    groups = [HOSTILE, *map(str, range(1, 80))]
    words = shown(js.Scenario(js.models.age_seir, disease="measles", parameters=parameters, groups=groups))
    assert "800,000 in all" in words and "(6,400 values)" in words and f"80, from {HOSTILE} to 79" in words


def test_a_model_shows_its_declarations():
    model = dataclasses.replace(js.models.sir, name=HOSTILE)
    assert all(part in shown(model) for part in (HOSTILE, "I infected", "beta per year required"))
    assert "compartments S, I, R" in repr(model) and "Parameter(" not in repr(model)


def test_thresholds_say_whether_infection_invades():
    assert "cannot invade" in shown(thresholds(jnp.array(0.99999)))
    assert "can invade" in repr(thresholds(jnp.array(1.0)))
    assert "r0_sup and r0_inf are not defined: it has groups" in shown(thresholds(jnp.array(2.0)))


def test_a_failure_is_never_shown_as_an_answer():
    for failed in (thresholds(jnp.array(np.nan)), trajectory(jnp.array([[1.0, 2], [np.nan, np.nan]]))):
        assert FAILURE.explanation in shown(failed) and FAILURE.explanation in repr(failed)
        assert "invade" not in repr(failed).splitlines()[0]


def test_a_batch_shows_its_range_and_counts_its_failures():
    words = shown(thresholds(jnp.append(jnp.linspace(0.5, 2, 999), np.nan)))
    assert "0.5 to 2 (1,000 values)" in words and "1 of the 1,000 failed" in words
    runs = jax.vmap(trajectory)(jnp.arange(1.0, 4)[:, None, None] * jnp.ones((5000, 2)))
    assert "Batch of 3 trajectories" in shown(runs) and "S 2 to 6" in shown(runs)


def test_a_trajectory_adds_up_its_groups():
    assert "S 3 70 3 to 700" in shown(trajectory(jnp.array([[1.0, 2], [300, 400], [30, 40]])))


def test_traced_results_and_their_shapes_can_be_shown():
    def results(scenario, r0):
        found = scenario, thresholds(r0), trajectory(r0 * jnp.ones((3, 2)))
        seen.extend(map(shown, found))
        return found

    seen = []
    shapes = jax.eval_shape(results, measles(), 1.0)
    assert ["traced" in words for words in (*seen, *map(shown, shapes))] == [True] * 6


def test_the_findings_about_thresholds_are_in_words():
    free, endemic = (
        Equilibrium({"S": [40.0, 60.0], "I": [i, i]}, np.ones(160, complex), real, real < 0)
        for i, real in ((0.0, 1), (2.0, -1))
    )
    words = shown(Equilibria(free, endemic, 2.5, None, 0.9, [free, endemic]))
    assert all(part in words for part in ("I 0 4", "stability unstable stable", "every 2.5 years"))
    assert "which is stable" in shown(endemic)
    assert "r0 0.5 where" in shown(Critical("beta", 0.5, None, {}, {"r0": HOSTILE}))
    assert HOSTILE in shown(Guarantee("refuted", HOSTILE))


def test_cases_show_their_ends_and_their_warnings(tmp_path):
    (tmp_path / "c.csv").write_text("date,<i>cases\n" + "".join(f"2020-01-{day:02},2\n" for day in range(1, 31)))
    series = dataclasses.replace(js.cases(tmp_path / "c.csv"), warnings=(HOSTILE,))
    words = shown(series)
    assert all(part in words for part in ("<i>cases: 60 in 30 rows", "2020-01-30", HOSTILE))
    assert "2020-01-15" not in words


def test_a_fit_shows_its_intervals_with_its_doubts():
    with open_result(STORED / "fit_1.nc") as stored:
        dataset = stored.load().assign_coords(path=stored["parameter"])
    details = {"observations": 417, "on_bound": [], "unidentified": ["reporting"], "r0": 17.0, "r0_interval": [16, 18]}
    words = shown(Fit({}, {}, -2190.0, None, (HOSTILE,), measles(), {}, details, dataset, {}, None, None))
    assert all(part in words for part in ("mean transmission rate", "reported not identified", "16 to 18", HOSTILE))


@pytest.mark.parametrize(
    ("feasible", "guarantee", "title"),
    [(True, "holds", "The cheapest"), (False, "holds", "NOT FEASIBLE"), (True, "refuted", "NOT SAFE")],
)
def test_a_design_begins_with_whether_it_will_do(feasible, guarantee, title):
    numbers = dict.fromkeys(("limit", "cost", "r0_sup", "r0", "doses_per_year", "doses_given_per_year"), 0.99)
    design = Design(
        objective="effort", constraint="r0_sup", feasible=feasible, converged=True, guarantee=guarantee,
        guarantee_reason=HOSTILE, outbreak_probability=None, blocking_bounds=[], levels=np.array([0.99]),
        values={"vaccination_rate.values": np.linspace(0, 5, 52)}, scenarios=[measles()], **numbers,
    )  # fmt: skip
    assert repr(design).startswith(title) and "52 values from 0 to 5" in shown(design)
    assert ("dies out from any start" in shown(design)) == (guarantee == "holds")


def test_a_figure_gives_a_notebook_one_picture_and_leaves_pyplot_alone():
    figure = js.plot(STORED / "compare_1.nc")
    picture, metadata = figure._repr_png_()
    assert imread(io.BytesIO(picture)).shape[1] == 2 * metadata["width"]
    assert (figure._repr_html_(), figure.canvas.manager) == (None, None)
