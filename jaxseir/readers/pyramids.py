"""Values by age, with a row or a column for each band: a population, whose sexes are added up, or a rate."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxseir.ages import AgeLabel, Bands, PerBand, read_label
from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import mostly
from jaxseir.readers.cases.numbers import is_number, may_be_thousands
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.select import chosen_rows, shared_words
from jaxseir.readers.cases.values import ROUNDING, joined, read_values
from jaxseir.readers.cases.words import is_total
from jaxseir.readers.tables import TextTable
from jaxseir.readers.text import fold

_MEN = re.compile(r"(?<!fe)male|(?<![a-z])(m|men|boys)(?![a-z])")
_WOMEN = re.compile(r"female|(?<![a-z])(f|women|girls)(?![a-z])")
_TOTAL = re.compile(r"total|both|^all\b")
_PEOPLE = re.compile(r"pop|people|persons|value|count(?!r)|number")
_RATE = re.compile(r"(?<![a-z])n?m\(?x|rate|value")
_NOT_VALUES = re.compile(r"^(year|time)$|(^|[ _])(id|code|index)$|locid|start|span")
_NOT_PEOPLE = re.compile(r"%|per ?cent|share|ratio")
#: An age past this is a code, as for a total or for those whose age is not known.
_OLDEST = 130


class Pyramid(NamedTuple):
    """The people in some bands of age."""

    bands: Bands
    people: PerBand

    def regrouped(self, bands: Bands, place: str) -> PerBand:
        """Return the people in other bands. A band is divided along a smooth curve that keeps every total."""
        own, wanted = np.array(self.bands.edges), np.array(bands.edges)
        known = own[np.isfinite(own)]
        if wanted[0] < own[0] - 1e-9 or bands.low[-1] > known[-1] + 1e-9:
            raise InputError(
                f"{place} has the bands {_span(bands)}, but the population's are {_span(self.bands)}, which cannot be "
                "divided to match. Give a population whose last band begins no earlier."
            )
        younger = np.append(0, np.cumsum(self.people))
        if np.isin(wanted[np.isfinite(wanted)], known).all() or len(known) < 3:
            below = np.interp(wanted, known, younger[: len(known)])
        else:
            from scipy.interpolate import PchipInterpolator

            below = PchipInterpolator(known, younger[: len(known)])(np.minimum(wanted, known[-1]))
        return np.diff(np.where(np.isfinite(wanted), below, younger[-1]))


class ByAge(NamedTuple):
    """What a file gives for each band of age.

    Attributes:
        bands: The file's own bands.
        values: The number for each.
        description: The words in the file that may say what those are.
        doubts: What had to be assumed.
        in_percent: Whether the cells were percentages, which have become shares.
        two_ways: A cell such as 892.100, if all of them may have a point between thousands.
    """

    bands: Bands
    values: PerBand
    description: str
    doubts: list[str]
    in_percent: bool
    two_ways: str | None


def read_by_age(path: Path, options: CaseOptions, *, are_people: bool) -> ByAge:
    """Read the values that `options` choose. If they `are_people`, men and women are added up."""
    table, reading = chosen_rows(path, options)
    table = _ages_down(table)
    ages = _age_column(table)
    columns = _value_columns(table, ages, options, are_people=are_people)
    table, sexes = _one_row_for_both_sexes(table, [ages, *columns], are_people=are_people)
    places = [(row, column) for column in columns for row in range(len(table.rows))]
    cells = [table.rows[row][1][column] for row, column in places]
    values = read_values(cells, lambda i: table.place(*places[i]), table, reading, adds_up=are_people)
    for wrong in np.flatnonzero(~(values >= 0))[:1]:
        wanted = "a number of people" if are_people else "a rate"
        raise InputError(
            f"{table.place(*places[wrong])}: {cells[wrong]!r} is not {wanted}. "
            "Give 0 or more, or set `empty` or `dash` to 'zero' if that is what such a cell means."
        )
    keys = list(zip(table.cells(ages), table.cells(ages if sexes is None else sexes), strict=True))
    by_label = dict.fromkeys(table.cells(ages), 0.0)
    read = [ages, *columns, *([] if sexes is None else [sexes])]
    for key, value in joined(table, keys, values.reshape(len(columns), -1).sum(axis=0), read, reading).items():
        by_label[key[0]] += value  # type: ignore[index]
    labels = _finest_bands(table, ages, by_label, are_people=are_people)
    if (bands := Bands.labelled(labels)) is None:
        raise InputError(f"{table.name}: the ages {labels[:25]} leave a gap or overlap. Give each age in one row.")
    description = " ".join([table.title, *(table.header[i] for i in columns), *shared_words(table)])
    two_ways = None if options.decimal else may_be_thousands(cells)
    found = np.array([by_label[label] for label in labels])
    return ByAge(bands, found, description, reading.doubts, reading.in_percent, two_ways)


def _span(bands: Bands) -> str:
    labels = bands.labels()
    return f"{labels[0]} to {labels[-1]}"


def _ages_down(table: TextTable) -> TextTable:
    """Return a table whose ages run along the header with a row for each of them."""
    across = [i for i, name in enumerate(table.header) if (label := read_label(name)) and label.low < 1000]
    if len(across) < 3 or read_label(table.header[across[0]]).low > 20:  # type: ignore[union-attr]
        return table
    others = [i for i in table.besides(*across) if not is_total(table.header[i])]
    rows = [
        (line, [table.header[at], cells[at], *(cells[i] for i in others)])
        for line, cells in table.rows
        for at in across
    ]
    return replace(table, header=["age", "value", *(table.header[i] for i in others)], rows=rows)


def _age_column(table: TextTable) -> int:
    """Return the column of ages. One of labels such as 5-9 is better than one of the numbers at which they begin."""

    def merit(column: int) -> tuple[bool, bool]:
        named = bool(re.search(r"(?<![a-z])(age|edad|alter|idade)|^x$", fold(table.header[column])))
        return not mostly(table, column, is_number), named

    def begins_at_birth(column: int) -> bool:
        return any((label := read_label(cell)) and label.low == 0 for cell in table.cells(column))

    found = [i for i in range(len(table.header)) if len(set(table.cells(i))) > 1 and mostly(table, i, read_label)]
    found = [i for i in found if any(merit(i)) or (i == 0 and begins_at_birth(i))]
    if not found:
        raise InputError(f"{table.name} has no column of ages, such as 0-4, 5-9, ... 75+. Add one, and name it age.")
    return max(found, key=merit)


def _value_columns(table: TextTable, ages: int, options: CaseOptions, *, are_people: bool) -> list[int]:
    """Return the one column of values, or those of men and of women."""
    if options.column is not None:
        return [table.find(options.column)]
    names = {i: fold(name) for i, name in enumerate(table.header) if i != ages and mostly(table, i, is_number)}
    names = {i: name for i, name in names.items() if not _NOT_VALUES.search(name)} or names
    if are_people:
        shares = {i for i in names if _NOT_PEOPLE.search(f"{names[i]} {table.rows[0][1][i]}")}
        names = {i: name for i, name in names.items() if i not in shares} or names
    words = _TOTAL, _MEN, _WOMEN, _PEOPLE if are_people else _RATE
    total, men, women, wanted = ([i for i in names if word.search(names[i])] for word in words)
    if len(total) == 1:
        return total
    if are_people and len(men) == len(women) == 1:
        return men + women
    if not (are_people and (men or women)) and 1 in (len(names), len(wanted)):
        return list(names) if len(names) == 1 else wanted
    if not names:
        raise InputError(f"{table.name} has no column of numbers beside its ages. Check that it was saved whole.")
    raise InputError(f"{table.name}: set `column` to the one with everyone, among {table.header[:20]}.")


def _one_row_for_both_sexes(table: TextTable, read: list[int], *, are_people: bool) -> tuple[TextTable, int | None]:
    """Keep the rows of both sexes together if there are such. Otherwise return the column that tells the two apart."""
    for column in table.besides(*read):
        labels = set(table.cells(column))
        total, men, women = ([each for each in labels if word.search(fold(each))] for word in (_TOTAL, _MEN, _WOMEN))
        if len(men) == len(women) == 1 and len(labels) == 3:
            both = total or list(labels - {*men, *women})
            if total or len(both[0]) <= 2:
                return table.take(row for row, cell in enumerate(table.cells(column)) if cell == both[0]), None
        if len(men) == len(women) == 1 and len(labels) == 2 and are_people:
            return table, column
    return table, None


def _finest_bands(table: TextTable, ages: int, values: dict[str, float], *, are_people: bool) -> list[str]:
    """Return the labels in order of age, without those of totals. Each total of people must be the sum of its parts."""
    read = {label: age for label in values if (age := read_label(label)) and age.low <= _OLDEST}
    bare = sorted(age.low for age in read.values() if age.high is None)
    last = max(read, key=lambda label: read[label].low, default="")
    is_code = len(bare) == len(read) > 3 and bare[-1] - bare[-2] > 2 * np.diff(bare[:-1]).max()  # Such as 99.
    if are_people and is_code and _adds_up(values[last], sum(values[label] for label in read) - values[last]):
        del read[last]

    def parts_of(label: str, among: list[str]) -> list[str]:
        whole = read.get(label, AgeLabel(0, math.inf, 1))
        return [other for other in among if other != label and _holds(whole, read[other])]

    finest = [label for label in read if not parts_of(label, list(read))]
    for label in (label for label in values if label not in finest):
        total, is_named = sum(values[part] for part in parts_of(label, finest)), bool(_TOTAL.search(fold(label)))
        if (is_named or label in read) if not are_people else _adds_up(values[label], total):
            continue
        if is_named or label in read:
            raise InputError(
                f"{table.name}: the ages add up to {total:,.10g}, but {label!r} is {values[label]:,.10g}. Look for a "
                "missing or mistyped row, or for ages that overlap."
            )
        raise InputError(
            f"{table.place(table.cells(ages).index(label), ages)}: {label!r} is not an age band such as 5-9 or 75+, "
            "nor the total of them. Remove the row, or if a spreadsheet made a date of it, save the column as text."
        )
    return sorted(finest, key=lambda label: read[label].low)


def _adds_up(total: float, parts: float) -> bool:
    return abs(total - parts) <= ROUNDING * total


def _holds(whole: AgeLabel, part: AgeLabel) -> bool:
    """Return whether one label takes in another. The age at which it ends may be where the next band begins."""
    if whole.high is None or whole == part:
        return False
    high, ends_there = part.low if part.high is None else part.high, whole.excludes_high or whole.high > whole.low
    is_next = part.low == whole.high and (whole.excludes_high or (ends_there and high > part.low))
    return whole.low <= part.low and high <= whole.high and not is_next
