"""Write the manual's table of what works with what, from the pairs that `tests/combinations` tries.

python tools/what_works.py
"""

import runpy

from pages import DOCS, ROOT

PAGE = DOCS / "reference" / "combinations.md"
_PAIRS = runpy.run_path(str(ROOT / "tests" / "combinations" / "pairs.py"))

_OPENING = """<!-- tools/what_works.py writes this page from tests/combinations/pairs.py. -->

# What works with what

Each kind of model is tested with each command and feature below, and each feature with each command and every other
feature: {count} pairs in all. One epidemic is written as each kind of model, and its answers must agree with a separate
solver.
"""
_CLOSING = """
Three or more together may meet the limits on each command's page. Also, a field needs `new_infections` to have places,
and an `.ode` or SBML model takes no `initial.from`.
"""


def text() -> str:
    """Return the whole page."""
    rows, marks = ["| pair | works | why, and what to do |", "|---|---|---|"], {}
    for works, limits in (("no", _PAIRS["REFUSED"]), ("in part", _PAIRS["QUALIFIED"])):
        for limit in limits:
            marks |= dict.fromkeys(limit.pairs, f"**{works}**")
            first, second = (" or ".join(dict.fromkeys(names)) for names in zip(*limit.pairs, strict=True))
            rows.append(f"| {first} with {second} | {works} | {limit.reason} |")
    grid = [f"| | {' | '.join(_PAIRS['KINDS'])} |", "|---" * (1 + len(_PAIRS["KINDS"])) + "|"]
    for name in (*_PAIRS["VERBS"], *_PAIRS["FEATURES"]):
        grid.append(f"| {name} | {' | '.join(marks.get((kind, name), 'yes') for kind in _PAIRS['KINDS'])} |")
    opening = _OPENING.format(count=len(_PAIRS["ALL_PAIRS"]))
    return "\n".join([opening, *grid, "", "These are all the pairs that have a limit:", "", *rows, _CLOSING])


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
