"""Places in words and tables."""

from jaxseir.summaries import Summary
from jaxseir.words.text import aligned, amount, capitalised, listed

#: The terminal shows so many places.
_SHOWN = 10


def ranked_rows(places: Summary, most: int | None = None) -> list[list[str]]:
    """Return the table of a summary's `by_place`, or its first so many rows."""

    def cell(value: float | bool | None) -> str:
        return ("yes" if value else "no") if isinstance(value, bool) else amount(value)

    rows = zip(places["place"][:most], *places["values"].values(), strict=False)
    header = ["rank", "place", *(places["meanings"][name] for name in places["values"])]
    return [header, *([str(rank), name, *map(cell, values)] for rank, (name, *values) in enumerate(rows, 1))]


def ranked_lines(places: Summary) -> list[str]:
    """Return the top of that table for a terminal."""
    count, rows = len(places["place"]), ranked_rows(places, _SHOWN)
    title = (
        f"The first {_SHOWN} of {count:,} places, all of which are in summary.json:" if count > _SHOWN else "By place:"
    )
    return [title, *aligned([["", "", *places["values"]], *rows[1:]], range(2, len(rows[0])))]


def _some(names: list[str]) -> str:
    return listed(names) if len(names) <= _SHOWN else f"{len(names):,} places"


def describe_places(summary: Summary) -> list[str]:
    """Say which places sustain transmission, and what a plan gains by telling them apart."""
    places, sentences = summary.get("by_place") or {"values": {}}, []
    if "sustains" in places["values"]:
        names = [name for name, does in zip(places["place"], places["values"]["sustains"], strict=True) if does]
        first = f": {listed(names)}" if len(names) <= _SHOWN else f", above all {listed(names[:3])}"
        sentences.append(
            f"{len(names):,} of the {len(places['place']):,} places would sustain transmission on their own{first}."
            if names
            else "No place would sustain transmission on its own."
        )
    if (given := places["values"].get("allocation")) and max(given) > 1.01 * min(given):
        most, none = (
            [name for name, own in zip(places["place"], given, strict=True) if abs(own - end) < 0.005 * max(given)]
            for end in (max(given), 0)
        )
        nothing = f", and nothing to {_some(none)}" if none else ""
        sentences.append(f"The plan gives most to {_some(most)}{nothing}.")
    for key, words in (("uniform", "the same in every place"), ("least_covered_first", "the least covered first")):
        if key not in (rules := summary.get("allocation") or {}):
            continue
        if (rule := rules[key]) is None:
            sentences.append(f"Vaccinating {words} cannot meet the limits.")
        else:
            gain = f"{abs(rule['gain']):.1%} {'lower' if rule['gain'] >= 0 else 'higher'}"
            gain = gain if abs(rule["gain"]) >= 5e-4 else "as good"
            sentences.append(
                capitalised(f"vaccinating {words} gives {amount(rule['minimised'], 4)}. The plan is {gain}.")
            )
    return sentences
