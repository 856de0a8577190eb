"""Tell the header of a table from the titles above it and the data below it."""

import re
from collections import Counter

from jaxseir.errors import InputError

Row = tuple[int, list[str]]  # The line number, and the cells.

#: How a cell of data begins: as a number, a date or a formula. Or it is a placeholder for one of those.
VALUE = re.compile(r"[-+<>]?\s*[.,]?\d|=[^=\"]|(?:[-.?*]+|#?n/?a|nan|null)$", re.IGNORECASE)


def usual_width(rows: list[Row]) -> int:
    """Return the commonest number of cells among the rows that have several."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(widths, key=widths.__getitem__, default=1)


def header_row(rows: list[Row]) -> int:
    """Return the index of the header among the rows, or -1 where the data have none."""
    sample = rows[len(rows) // 2 :][:200]
    width = usual_width(sample)
    used = {i for _, cells in sample for i, cell in enumerate(cells[:width]) if cell}
    full: list[int] = []
    for index, (_, cells) in enumerate(rows[: min(100, len(rows) - 1)]):
        named = [i for i, cell in enumerate(cells) if cell]
        if len(named) < max(0.6 * len(used) - 0.5, 1) or (named == [0] and len(used) > 1):
            continue
        below = [row for _, row in rows[index + 1 : index + 4]]
        heads = not cells[named[0]].endswith(":") and any(_heads_values(cells, below, i) for i in named)
        if heads and not (full and _labels_recur(cells, rows[index + 1 : index + 200])):
            return index
        full.append(index)
        if len(full) > 1 and all(VALUE.match(rows[i][1][0]) for i in full[-2:]):
            break
    for index in full:  # Every column of numbers may be headed by a number: a year, a week or a date.
        cells = [cell for cell in rows[index][1] if cell]
        values = [cell for cell in cells if VALUE.match(cell)]
        numbers = sorted(
            int(found[1]) for cell in values if (found := re.fullmatch(r"(\d{1,6})(?: \[\w+]|[週月年])?", cell))
        )
        counting = len(numbers) == len(values) > 1 and _count_off(numbers, labelled=len(cells) > len(values))
        dated = len(values) > 2 and all(re.search(r"\d ?[-/W\u2013]+ ?\d|\d\.\d+\.", cell) for cell in values)
        if counting or dated or _are_ages(values) or not values:
            return index
        if len(values) > 1:
            break
    return -1


def _count_off(numbers: list[int], *, labelled: bool) -> bool:
    """Return whether sorted numbers run on, or beside a label are different years or the weeks of one season."""
    weeks = {1, 52} <= set(numbers) and numbers[-1] <= 53
    times = labelled and len(set(numbers)) == len(numbers) and (weeks or 1800 <= numbers[0] <= numbers[-1] <= 2100)
    return times or numbers[-1] - numbers[0] <= len(set(numbers))


def _are_ages(cells: list[str]) -> bool:
    """Return whether cells are bands of age from birth, as ranges or as every fifth year."""
    are_ranges = sum(bool(re.fullmatch(r"\d\d? ?(?:[-\u2013]|to) ?\d\d?\D*", cell)) for cell in cells[:4]) > 1
    return len(cells) > 2 and (are_ranges or cells[:4] == ["0", "5", "10", "15"])


def _heads_values(cells: list[str], below: list[list[str]], column: int) -> bool:
    under = [row[column] if column < len(row) else "" for row in below]
    return not VALUE.match(cells[column]) and bool(under[0]) and all(VALUE.match(c) for c in under if c)


def _labels_recur(cells: list[str], below: list[Row]) -> bool:
    """Return whether a row has a label that others have too. It is then data with a word in place of its number."""
    others = (other for _, other in below if other != cells and any(map(VALUE.match, other)))
    return any(a == b and a and not VALUE.match(a) for other in others for a, b in zip(cells, other, strict=False))


def join_header(upper: list[str], header: list[str]) -> list[str]:
    """Join a header of two lines, in which the upper names what the lower leaves empty or says twice."""
    if sum(map(bool, upper)) < 2:
        return header
    counts, joined, group = Counter(header), [], ""
    for i in range(max(len(upper), len(header))):
        above, name = (row[i] if i < len(row) else "" for row in (upper, header))
        group = above or group
        joined.append(above if not name else f"{group} {name}" if counts[name] > 1 else name)
    return joined


def without_repeated_headers(name: str, header: list[str], body: list[Row]) -> list[Row]:
    """Leave out copies of the header, as where files were joined. Refuse one that begins a table with its own title."""
    again = [i for i, (_, cells) in enumerate(body) if cells == header]
    before = [cells for i in again for _, cells in body[max(i - 3, 0) : i]]
    if any(sum(map(bool, cells)) == 1 and not VALUE.match(cells[0]) for cells in before):
        raise InputError(
            f"{name} holds {len(again) + 1} tables stacked one below another (the header comes again at line "
            f"{body[again[0]][0]}). Save the one that you need as a file of its own."
        )
    return [row for row in body if row[1] != header] if again else body


def has_row_names(header: list[str], body: list[Row]) -> bool:
    """Return whether each row begins with a name that has no header, as R writes them."""
    # `date cases` above `2020-01-06 1 234` is a number split in two, not a row name.
    named_time = re.search(r"date|time|week|month|year|day", header[0], re.IGNORECASE)
    counting = all(cells[0] == str(i) for i, (_, cells) in enumerate(body, 1))
    return all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body) and (counting or not named_time)
