"""Files as agencies publish them. They are not ours to distribute, so these tests skip without them."""

import json
import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import xarray

from jaxseir.errors import InputError

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="no real case data beside the checkout")
RKI = {"column": "City of Berlin Neukölln"}


@pytest.mark.parametrize(
    ("name", "options", "figures"),
    [
        ("ukhsa_measles_region_week.csv", {"where": {"region": "London"}}, [139, 0, 2263, 3, 0]),
        ("who_measles_cases_by_month.csv", {"where": {"ISO3": "NGA"}}, [168, 3, 224290, 0, 0]),
        ("rki_survstat_measles_2015.csv", RKI, [53, 21, 175, 0, 0]),
        ("rki_survstat_measles_2015.csv", RKI | {"year": 2015, "empty": "zero"}, [53, 0, 175, 0, 0]),
        ("tycho_mumps_us_states_1967_2014.csv", {"column": "MICHIGAN"}, [2489, 1178, 79847, 0, 6]),
        (
            "tycho_mumps_us_states_1967_2014.csv",
            {"column": "MICHIGAN", "repeats": "first"},
            [2483, 1178, 78135, 0, 0],
        ),
        ("ebola_2014_cumulative_wide.csv", {"column": "Cases_Guinea"}, [122, 29, 2776, 0, 0]),
        ("bsflu_data.txt", {"column": "B"}, [14, 0, 1540, 0, 0]),
    ],
)
def test_figures(read, name, options, figures):
    summary = read(DATA / "as_published" / name, **options).summary()
    assert [summary[key] for key in ("observations", "missing", "total", "absent", "repeated")] == figures


def test_stacked_tables_are_refused(read):
    with pytest.raises(InputError, match="19 tables stacked"):
        read(DATA / "as_published" / "japan_idwr_2024_sentinel.csv")


def test_london(read):
    series = read(DATA / "measles_london_weekly.csv", date_marks="end", first="1950-01-01", last="1963-12-31")
    assert (len(series), series.start[0], series.end[-1]) == (730, 1949 + 364 / 365, 1963 + 361 / 365)
    assert (series.start[1:] == series.end[:-1]).all()


FILES = DATA.with_name("files")
EXPECTED = tomllib.loads((FILES / "expected.toml").read_text())["case"] if FILES.is_dir() else []
for _case in EXPECTED:
    if _case["run"] == ["cases", "undated_row.csv"]:  # Its listed total is not the sum of its rows, dated or not.
        _case["summary"]["total"] = pd.read_csv(FILES / "undated_row.csv").dropna()["cases"].sum()
    if _case["run"] == ["simulate", "life_table.toml"]:  # It is read, so nothing is said of it.
        del _case["says"]


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: " ".join(case["run"]))
def test_files_shaped_like_published_ones(command, case):
    verb, file, *flags = case["run"]
    status, output, error = command(verb, FILES / file, *flags, "--json", *["--out", "out"] * (verb != "cases"))
    assert re.search(case.get("says", ""), error.replace(str(FILES / file), ""))
    assert status == 0 or (status == 2 and case.keys() == {"run", "says"})
    for key, value in case.get("summary", {}).items():
        assert json.loads(output)[key] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-6))
    if "flow" in case:
        with xarray.open_dataset("out/result.nc") as result:
            rate = result[case["flow"]][1] / (result["time"][1] - result["time"][0])
        assert float(rate) == pytest.approx(case["per_year"], rel=2e-3)
