"""A population by age: a row or a column for each band, with the sexes apart or together."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxseir.ages import Bands, PerBand, read_label
from jaxseir.errors import InputError
from jaxseir.readers.cases.clock import mostly
from jaxseir.readers.cases.intervals import Reading
from jaxseir.readers.cases.numbers import is_number, read_numbers
from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.select import filtered
from jaxseir.readers.tables import TextTable, read_table
from jaxseir.readers.text import fold

#: The options of the case reader that a pyramid takes.
OPTIONS = ("column", "where", "decimal", "sheet", "encoding")
_MEN = re.compile(r"(?<!fe)male|(?<![a-z])(m|men|boys)(?![a-z])")
_WOMEN = re.compile(r"female|(?<![a-z])(f|women|girls)(?![a-z])")
_TOTAL = re.compile(r"total|both|^all\b")
_PEOPLE = re.compile(r"pop|people|persons|value|count(?!r)|number")
_NOT_PEOPLE = re.compile(r"^(year|time)$|(^|[ _])(id|code|index)$|locid|start|span|%|per ?cent|share|ratio")
#: A total that the file gives may differ from the sum of its rounded rows by this share.
_ROUNDING = 0.005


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


class ReadPyramid(NamedTuple):
    """A pyramid, the words in its file that may give its unit, and what had to be assumed."""

    pyramid: Pyramid
    description: str
    doubts: list[str]


def read_pyramid(path: Path, options: CaseOptions) -> ReadPyramid:
    """Read the pyramid that `options` choose. Men and women are added up."""
    table = read_table(path, sheet=options.sheet, encoding=options.encoding)
    reading = Reading(options, doubts=list(table.doubts))
    table = filtered(table, options.where or {}, reading)
    across = [i for i, name in enumerate(table.header) if read_label(name)]
    if len(across) > 2 and (bands := Bands.labelled([table.header[i] for i in across])):
        sexes = [_numbers(table, [(row, i) for i in across], reading) for row in _one_each(table, across, "all ages")]
        return ReadPyramid(Pyramid(bands, np.sum(sexes, axis=0)), table.title, reading.doubts)

    ages = _age_column(table)
    columns = _count_columns(table, ages, options)
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(table.cells(ages)):
        if not (read_label(label) or _TOTAL.search(fold(label))):
            raise InputError(
                f"{table.place(row, ages)}: {label!r} is not an age band such as 5-9 or 75+. If a spreadsheet made a "
                "date of it, save the column as text."
            )
        rows.setdefault(label, []).append(row)
    counts = np.sum([_numbers(table, [(row, i) for row in range(len(table.rows))], reading) for i in columns], axis=0)
    people = {
        label: sum(counts[own[i]] for i in _one_each(table.take(own), [ages, *columns], repr(label)))
        for label, own in rows.items()
    }
    labels = sorted((label for label in people if read_label(label)), key=lambda label: (read_label(label) or (0,))[0])
    if (bands := Bands.labelled(labels)) is None:
        raise InputError(f"{table.name}: the ages {labels[:25]} leave a gap or overlap. Give each age in one row.")
    pyramid = Pyramid(bands, np.array([people[label] for label in labels]))
    for label in people.keys() - set(labels):
        if abs(people[label] - pyramid.people.sum()) > _ROUNDING * people[label]:
            raise InputError(
                f"{table.name}: the ages add up to {pyramid.people.sum():,.10g}, but {label!r} is "
                f"{people[label]:,.10g}. Look for a missing or mistyped row."
            )
    return ReadPyramid(pyramid, " ".join([table.title, *(table.header[i] for i in columns)]), reading.doubts)


def _span(bands: Bands) -> str:
    labels = bands.labels()
    return f"{labels[0]} to {labels[-1]}"


def _numbers(table: TextTable, cells: list[tuple[int, int]], reading: Reading) -> np.ndarray:
    texts = [table.rows[row][1][column] for row, column in cells]
    values = read_numbers(
        texts,
        lambda i: table.place(*cells[i]),
        separator=table.separator,
        doubts=reading.doubts,
        decimal=reading.options.decimal,
    )
    if not np.all(values >= 0):
        wrong = int(np.argmin(values >= 0))
        raise InputError(f"{table.place(*cells[wrong])}: {texts[wrong]!r} is not a number of people. Give 0 or more.")
    return values


def _age_column(table: TextTable) -> int:
    """Return the column of ages. One of labels such as 5-9 is better than one of the numbers at which they begin."""

    def merit(column: int) -> tuple[bool, bool]:
        named = bool(re.search(r"(?<![a-z])(age|edad|alter|idade)", fold(table.header[column])))
        return not mostly(table, column, is_number), named

    found = [i for i in range(len(table.header)) if len(set(table.cells(i))) > 1 and mostly(table, i, read_label)]
    found = [i for i in found if any(merit(i)) or (i == 0 and "0" in table.cells(i))]
    if not found:
        raise InputError(f"{table.name} has no column of ages, such as 0-4, 5-9, ... 75+. Add one, and name it age.")
    return max(found, key=merit)


def _count_columns(table: TextTable, ages: int, options: CaseOptions) -> list[int]:
    """Return the one column of people, or those of men and of women."""
    if options.column is not None:
        return [table.find(options.column)]
    names = {i: fold(name) for i, name in enumerate(table.header) if i != ages and mostly(table, i, is_number)}
    names = {i: name for i, name in names.items() if not _NOT_PEOPLE.search(name)} or names
    total, men, women, people = (
        [i for i in names if word.search(names[i])] for word in (_TOTAL, _MEN, _WOMEN, _PEOPLE)
    )
    if len(total) == 1:
        return total
    if len(men) == len(women) == 1:
        return men + women
    if not men and not women and 1 in (len(names), len(people)):
        return list(names) if len(names) == 1 else people
    raise InputError(f"{table.name}: set `column` to the one with everyone, among {table.header[:20]}.")


def _one_each(table: TextTable, read: list[int], what: str) -> list[int]:
    """Return the rows that together count everyone of one age once: the only row, a total, or one for each sex."""
    if len(table.rows) == 1:
        return [0]
    differing = [i for i in range(len(table.header)) if i not in read and len(set(table.cells(i))) > 1]
    for column in differing:
        cells = [fold(cell) for cell in table.cells(column)]
        total, men, women = (
            [row for row, cell in enumerate(cells) if word.search(cell)] for word in (_TOTAL, _MEN, _WOMEN)
        )
        if len(men) == len(women) == 1 and len(cells) == 2 + len(total) <= 3:
            return total or men + women
    named = [i for i in differing if not _PEOPLE.search(fold(table.header[i]))]
    remedy = f"Choose one {table.header[named[0]]!r} with `where`." if named else "Keep one."
    raise InputError(f"{table.name} has {len(table.rows)} rows for {what}. {remedy}")
