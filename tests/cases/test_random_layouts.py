"""One known series or table, written in layouts that are combined at random, gives back its own numbers."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxseir.dates import decimal_year
from jaxseir.errors import InputError
from jaxseir.readers.cases import CaseOptions
from jaxseir.readers.covariates import read_covariate
from jaxseir.readers.pyramids import read_by_age

seeded = settings(max_examples=100, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
PLACES = ["Nord", "São Brás", "乙県"]
MONDAYS = [datetime.date(2020, 12, 7) + datetime.timedelta(weeks=week) for week in range(9)]
COUNTS = np.array([[12, 19, 31, 1204, 0, 44, 27, 9, 3], [3, 8, 0, 25, 61, 70, 42, 11, 5], [7, 7, 9, 14, 2, 0, 1, 6, 8]])

#: The names of the columns that give a week, and their cells for the week from a Monday.
WEEKS = [
    (["week starting"], lambda day: [str(day)]),
    (["week ending"], lambda day: [f"{day + datetime.timedelta(6):%d %b %Y}"]),
    (["period"], lambda day: [f"{day}/{day + datetime.timedelta(6)}"]),
    (["period"], lambda day: [f"{day}/P1W"]),
    (["start", "end"], lambda day: [str(day), str(day + datetime.timedelta(6))]),
    (["ISO week"], lambda day: [f"{day:%G-W%V}"]),
    (["iso_year", "iso_week"], lambda day: list(day.isocalendar()[:2])),
]
#: The same for five years from one.
SPANS = [
    (["period"], lambda year: [f"{year}-{year + 4}"]),
    (["period"], lambda year: [f"{year}\u2013{year + 5}"]),
    (["period"], lambda year: [f"{year}-{(year + 4) % 100:02}"]),
    (["Time", "MidPeriod"], lambda year: [f"{year}-{year + 5}", year + 3]),
]
AGES = [
    ["0-4", "5-9", "10-14", "15+"],
    ["[0,5)", "[5,10)", "[10,15)", "[15,Inf)"],
    ["under 5", "5 to 9", "10 to 14", "15 and over"],
    [0, 5, 10, 15],
]


@st.composite
def files(draw):
    """Draw a way to save rows, with or without a title, a footnote and empty lines."""
    kind = draw(st.sampled_from([",", ";", "\t", "xlsx"]))
    above = draw(st.sampled_from([[], [["Table 3. Figures by place"], []], [["# Exported from the register"]]]))
    below = draw(st.sampled_from([[], [[], ["Source: the ministry; provisional, and may change"]]]))
    encoding, merges = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])), draw(st.booleans())

    def save(path, rows):
        if kind != "xlsx":
            csv.writer(text := io.StringIO(), delimiter=kind).writerows([*above, *rows, *below])
            path.write_bytes(text.getvalue().encode(encoding))
            return path
        sheet = (book := openpyxl.Workbook()).active
        for row in [*above, *rows, *below]:
            sheet.append(row)
        for place in PLACES if merges else ():
            own = [cell.row for cell in sheet["A"] if cell.value == place]
            if own and own[-1] - own[0] == len(own) - 1:
                sheet.merge_cells(f"A{own[0]}:A{own[-1]}")
        book.save(path)
        return path

    return save


def laid_out(shape, clock, times, values, name, places=PLACES):
    """Return rows in one shape, and the options that choose the first place."""
    (header, cells), rows = clock, list(zip(places, values.tolist(), strict=True))
    if shape == "a column for each place":
        body = [[*cells(time), *own] for time, own in zip(times, values.T.tolist(), strict=True)]
        return [[*header, *places], *body], {"column": places[0]}
    if shape == "a column for each time" and len(header) == 1:
        body = [[place, *own] for place, own in rows]
        return [["place", *(cells(time)[0] for time in times)], *body], {"where": {"place": places[0]}}
    body = [[place, *cells(time), value] for place, own in rows for time, value in zip(times, own, strict=True)]
    return [["place", *header, name], *body], {"where": {"place": places[0]}}


shapes = st.sampled_from(["long", "a column for each place"])


@seeded
@given(save=files(), shape=shapes, clock=st.sampled_from(WEEKS), backwards=st.booleans(), lacks_zeros=st.booleans())
def test_a_weekly_series(read, tmp_path, save, shape, clock, backwards, lacks_zeros):
    (header, *rows), options = laid_out(shape, clock, MONDAYS, COUNTS, "cases")
    if lacks_zeros and shape == "long":
        rows, options = [row for row in rows if row[-1]], options | {"empty": "zero"}
    series = read(path := save(tmp_path / "file", [header, *rows[:: -1 if backwards else 1]]), **options)
    assert series.count.tolist() == COUNTS[0].tolist()
    assert series.start == pytest.approx([decimal_year(day.toordinal()) for day in MONDAYS], abs=1e-9)
    with pytest.raises(InputError, match="`where`" if shape == "long" else "`column`"):
        read(path)


@seeded
@given(save=files(), clock=st.sampled_from(WEEKS), total=st.sampled_from([None, "Total", "Ruritania", 999]))
def test_a_sum_over_places_never_counts_their_total(read, tmp_path, save, clock, total):
    values, places = (np.vstack([COUNTS, COUNTS.sum(0)]), [*PLACES, total]) if total else (COUNTS, PLACES)
    path = save(tmp_path / "file", laid_out("long", clock, MONDAYS, values, "cases", places)[0])
    if total:
        with pytest.raises(InputError, match=f"'{total}' in 'place' is the total.*twice"):
            read(path, repeats="sum")
    chosen = {"where": {"place": PLACES}} if total else {}
    assert read(path, repeats="sum", **chosen).count.tolist() == COUNTS.sum(0).tolist()


@seeded
@given(save=files(), shape=shapes | st.just("a column for each time"), clock=st.sampled_from(SPANS))
def test_rates_for_spans_of_years(tmp_path, save, shape, clock):
    years, rates = list(range(1980, 2025, 5)), COUNTS + 20.5
    rows, options = laid_out(shape, clock, years, rates, "birth rate")
    found = read_covariate(save(tmp_path / "file", rows), CaseOptions.checked(options), None, per_row=False)
    assert (found.times.tolist(), found.values.tolist()) == (years, rates[0].tolist())
    assert found.lengths == pytest.approx(5)


@seeded
@given(
    save=files(),
    ages=st.sampled_from(AGES),
    shape=st.sampled_from(["one column", "sexes as columns", "sexes as rows", "ages across"]),
    total=st.sampled_from([None, "Total", "All ages", 999]),
)
def test_a_pyramid(tmp_path, save, ages, shape, total):
    men, women = np.array([[5100, 4700, 4200, 30_000], [4900, 4600, 4300, 32_000]])
    rows = [
        *zip(ages, men.tolist(), women.tolist(), strict=True),
        *[(total, int(men.sum()), int(women.sum()))] * bool(total),
    ]
    rows = {
        "one column": [["age", "population"], *([age, m + w] for age, m, w in rows)],
        "sexes as columns": [["age", "male", "female"], *rows],
        "sexes as rows": [
            ["age", "sex", "value"],
            *([row[0], sex, row[i]] for i, sex in enumerate("MF", 1) for row in rows),
        ],
        "ages across": [["place", *(row[0] for row in rows)], ["Nord", *(m + w for _, m, w in rows)]],
    }[shape]
    found = read_by_age(save(tmp_path / "file", rows), CaseOptions(), are_people=True)
    assert (found.bands.edges, found.values.tolist()) == ((0, 5, 10, 15, np.inf), (men + women).tolist())
