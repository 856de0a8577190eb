"""Every kind of figure, rendered and measured: short ticks, small legends, and no text that collides or is cut."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import xarray
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxseir as js
from jaxseir.analyses.glossary import Glossary
from jaxseir.figures import KINDS, picture, ticks
from jaxseir.io.results import open_result

STORED = Path(__file__).parents[1] / "stored"
LONG = r"children of $\bad$ districts, whose label goes on and on and on, at $2 a dose, number"
SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹\N{MINUS SIGN}", "-0123456789-")


def stored(kind):
    with open_result(STORED / f"{kind}_1.nc") as result:
        return result.load()


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    labels = ((tick.get_loc(), tick.label1) for tick in axis.get_major_ticks(len(axis.get_majorticklocs())))
    return [(at, text) for at, text in labels if low - slack <= at <= high + slack and text.get_visible()]


def value_of(label):
    """Read a tick's label as a person would."""
    factor, _, rest = label.replace(",", "").rpartition("\N{MULTIPLICATION SIGN}")
    plain = rest.translate(SUPERSCRIPTS)
    is_power = rest[:2] == "10" and rest[2:] != plain[2:]
    return float((factor or "1").translate(SUPERSCRIPTS)) * (10.0 ** int(plain[2:]) if is_power else float(plain))


def faults(figure, longest_tick=9):
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw_without_rendering()
    panels = [axes for axes in figure.axes if axes.get_visible() and axes.axison]
    axises = [axis for axes in panels for axis in (axes.xaxis, axes.yaxis)]
    marks = [text for axis in axises for _, text in shown_ticks(axis)]
    legends = [*figure.legends, *(each for part in figure.subfigs for each in part.legends)]
    legends += filter(None, (axes.get_legend() for axes in panels))
    words = [*figure.texts, *(axis.label for axis in axises), *(axes.title for axes in panels)]
    words += [text for legend in legends for text in (*legend.get_texts(), legend.get_title())]
    boxes = [(t.get_text(), t.get_window_extent(renderer)) for t in marks + words if t.get_visible() and t.get_text()]

    found = [f"long tick {text.get_text()}" for text in marks if len(text.get_text()) > longest_tick]
    found += [f"offset {axis.offsetText.get_text()}" for axis in axises if axis.offsetText.get_text()]
    found += [f"{a!r} on {b!r}" for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)]
    found += [f"{text!r} is cut" for text, box in boxes if figure.bbox.padded(1).count_contains(box.corners()) < 4]
    found += [f"{text!r} is on a panel" for text, box in boxes if any(box.overlaps(a.bbox) for a in panels)]
    share = sum(legend.get_window_extent(renderer).size.prod() for legend in legends) / figure.bbox.size.prod()
    return found + [f"legends take {share:.0%}"] * bool(share > 0.15)


def run(susceptible, groups=(), flows=1):
    time = np.linspace(0, 10, len(susceptible))
    dims = ("time", "group")[: 1 + bool(groups)]
    values = np.multiply.outer(susceptible, np.arange(1, len(groups) + 1)) if groups else susceptible
    names = [f"infection_by_a_route_with_a_long_name_{number}" for number in range(flows)]
    return xarray.Dataset(
        {
            "S": (dims, values, {"units": "people", "role": "compartment"}),
            "log10_I": (dims, np.log10(values), {"units": "log10 people", "role": "log10"}),
            **dict.fromkeys(names, (dims, values)),
        },
        {"time": time} | ({"group": list(groups)} if groups else {}),
        {"kind": "simulate", "susceptible": "S", "infections": " ".join(names)},
    )


def sweep_over(values, path="vaccination_rate.amplitude"):
    result = stored("sweep").rename({"vaccination_rate.amplitude": path}).assign_attrs(paths=path)
    return result.assign_coords({path: result[path].copy(data=values)})


def label_of(axis):
    return " ".join(axis.label.get_text().split())


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_result_is_legible_and_labelled_in_words(kind):
    figure = js.plot(stored(kind))
    assert faults(figure) == []
    assert all(label_of(axes.yaxis)[0].isupper() for axes in figure.axes)


def test_a_journals_figure_has_its_width_its_math_and_its_text():
    figure = js.plot(stored("orbits"), width_mm=85, xlabel=r"$\nu$", xlim=(0.1, 0.6), ylim=(1e4, 1e5), log="y")
    assert faults(figure) == [] and figure.get_figwidth() == pytest.approx(85 / 25.4)
    top, bottom = figure.axes[0], figure.axes[-1]
    assert (top.get_yscale(), top.get_ylim(), bottom.get_xlim()) == ("log", (1e4, 1e5), (0.1, 0.6))
    assert bottom.xaxis.label.get_window_extent().width < 0.05 * figure.bbox.width
    assert b"/Type3" not in picture(figure, "pdf") and b">period 1</text>" in picture(figure, "svg")


def test_a_name_is_plain_text_but_a_later_label_takes_math():
    result = run(np.linspace(1, 2, 20))
    figure = js.plot(result.assign({r"a$\bad$": result["S"].assign_attrs(role="output", units="")}))
    figure.axes[0].set_ylabel(r"$\eta$")
    drawn = picture(figure, "svg").decode()
    assert r">Output a$\bad$<" in drawn and "\N{GREEK SMALL LETTER ETA}" in drawn


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width_mm": 3.3}, "in millimetres"),
        ({"xlim": (2, 1)}, "lower one first"),
        ({"log": True}, "Give 'x'"),
        ({"log": "y", "ylim": (0, 1)}, "ylim above 0"),
        ({"xlabel": r"$\bad$"}, "math that cannot be drawn"),
    ],
)
def test_a_bad_option_is_explained(options, message):
    with pytest.raises(js.InputError, match=message):
        js.plot(stored("orbits"), **options)


def test_the_groups_of_an_output_are_not_added_up():
    result = stored("orbits")
    share = xarray.full_like(result["S"], 0.6).expand_dims(group=2, axis=-1).assign_attrs(role="output")
    assert js.plot(result.assign(share=share), variable="share").axes[0].dataLim.y1 == 0.6


def test_a_series_that_is_level_but_for_rounding_looks_level():
    figure = js.plot(run(0.01980788218384 + 1e-14 * np.sin(np.arange(50))))
    assert faults(figure, longest_tick=6) == []
    assert all(np.ptp(axes.get_ylim()) > 0.05 * np.abs(axes.get_ylim()).max() for axes in figure.axes)


@pytest.mark.filterwarnings("error")
def test_a_run_that_failed_says_so():
    figure = js.plot(run(np.array([3, 2, 1, np.nan]), ["young", "old"]))
    assert "The solver gave up" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("kind", "doubt", "words"),
    [
        ("fit", {"caveats": "The residuals are not independent."}, "has caveats"),
        ("design", {"guarantee": "refuted"}, "Not safe"),
        ("thresholds", {"guarantee": "refuted"}, "an established infection can last"),
    ],
)
def test_a_figure_carries_its_results_doubt(kind, doubt, words):
    result = stored(kind).assign(r0=0.9)
    titles = [" ".join(js.plot(each).get_suptitle().split()) for each in (result, result.assign_attrs(doubt))]
    assert [words in title for title in titles] == [False, True]


def test_the_share_of_each_group_that_is_susceptible_is_mapped():
    result = run(np.linspace(1, 2, 20), [f"{LONG} {number}" for number in range(80)])
    result = result.assign(F=2 * result["S"], R=result["S"] * np.arange(80)).assign_attrs(susceptibles="S F")
    figure = js.plot(result.assign_attrs(hosts="S F R"))
    assert faults(figure, longest_tick=16) == []  # These ticks are names.
    (mesh,) = figure.axes[1].collections
    np.testing.assert_allclose(mesh.get_array()[:, -1], 300 / (3 + np.arange(80)))
    for others in (result, result.assign_attrs(hosts="S R")):  # An older result, and susceptibles of two species.
        assert len(js.plot(others).axes) == 3


def test_a_users_units_are_read_from_a_stored_result():
    attrs = {"scenario": 'model = "own.py:model"', "parameter_units": '{"bite": "rate"}'}
    assert Glossary.stored(attrs).unit("bite") == "per year"


def test_many_groups_and_flows_with_long_names_leave_room_for_the_data():
    figure = js.plot(run(np.linspace(1, 2, 20), [f"{LONG} {number}" for number in range(80)], flows=30))
    assert faults(figure) == []
    names = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert (len(set(names)), len(figure.axes[0].lines) >= 80) == (7, True)


def test_many_options_with_long_names_can_be_told_apart():
    names = [f"{LONG} {number} {LONG}" for number in range(40)]
    figure = js.plot(stored("compare").isel(option=[0, 1] * 20).assign_coords(option=names))
    assert faults(figure) == []
    entries = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert (len(set(entries)), entries[-1]) == (16, "25 others, with more infections")


def test_a_very_narrow_range_keeps_the_digits_that_differ():
    figure = js.plot(sweep_over([0.4500001, 0.45000015, 0.4500002]))
    assert faults(figure, longest_tick=10) == []
    assert len({text.get_text() for _, text in shown_ticks(figure.axes[-1].xaxis)}) > 1


def test_the_panels_of_a_map_over_long_paths_do_not_collide():
    paths = {"a_rate_with_a_name_" * 4: [1e-9, 2e-9], "birth_rate": [0.01, 0.02], "latent_period": [0.02, 0.03, 0.04]}
    result = stored("sweep").expand_dims(paths)
    assert faults(js.plot(result.assign_attrs(paths=" ".join([*paths, result.attrs["paths"]])))) == []


def test_words_come_before_the_path():
    label = label_of(js.plot(stored("sweep")).axes[-1].xaxis)
    assert label == "Vaccination rate during the campaign, per year (vaccination_rate.amplitude)"


def test_a_users_parameter_is_not_taken_for_the_built_in_one_of_that_name():
    attrs = {"scenario": 'model = "own.py:model"\n[parameters]\nbeta = 2'}
    assert Glossary.stored(attrs).path("beta") == "parameter beta"
    assert Glossary.stored({"scenario": "not TOML"}).path("biting_rate.mean") == "mean biting rate"


@pytest.mark.parametrize(
    ("path", "words", "unit"),
    [
        ("beta.amplitude", "seasonal amplitude of transmission rate", ""),
        ("parameters.beta.mean", "mean transmission rate", "per year"),
        ("vaccination_rate.values[2][1]", "vaccination rate, value 3 in group old", "per year"),
        ("contact_matrix[0][1]", "contact between groups in group young from old", ""),
        ("initial.I[0]", "infectious at the start in group young", "people"),
        ("pulse.period", "time between pulses", "years"),
        ("campaign[1].coverage", "campaign coverage", "fraction"),
        ("chance.noise.infection", "noise in infection", ""),
        ("reporting", "share of cases reported", ""),
    ],
)
def test_each_kind_of_path_has_words(path, words, unit):
    text = 'model = "age_seir"\ngroups = ["young", "old"]\n[parameters]\nbeta.kind = "cosine"\n'
    glossary = Glossary.stored({"scenario": text + 'vaccination_rate.kind = "steps"'})
    assert (glossary.path(path), glossary.unit(path)) == (words, unit)


@pytest.mark.parametrize("scale", ["linear", "log", "logarithms"])
def test_every_tick_says_exactly_where_it_is(scale):
    random, axes = np.random.default_rng(0), Figure(figsize=(6, 2)).subplots()
    axes.set_yscale("log" if scale == "log" else "linear")
    (ticks.as_powers if scale == "logarithms" else ticks.make_readable)(axes.yaxis)
    for low, decades in zip(random.uniform(-14, 12, 150), 10 ** random.uniform(-3, 1.5, 150), strict=True):
        ends = np.array([low, low + decades])
        axes.set_ylim(
            ends if scale == "logarithms" else 10**ends * (random.choice([-1, 1]) if scale == "linear" else 1)
        )
        places = np.array(axes.yaxis.get_majorticklocs())
        read = list(map(value_of, axes.yaxis.get_major_formatter().format_ticks(places)))
        assert len(set(read)) == len(read) > 1
        np.testing.assert_allclose(read, 10**places if scale == "logarithms" else places, rtol=1e-9)
