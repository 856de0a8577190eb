"""The HTML of a report. It holds its own figures and style, has no script, and escapes every word of the user's."""

import base64
import contextlib
from collections.abc import Iterator, Sequence
from html import escape

from jaxseir.display import html_table
from jaxseir.errors import InputError
from jaxseir.report.answers import ANSWERS, Answer
from jaxseir.report.assumptions import assumptions, caveats
from jaxseir.report.stored import Stored
from jaxseir.scenario.settings import FROM_A_FIT
from jaxseir.words import describe_draws
from jaxseir.words.comparison import Recommendation
from jaxseir.words.places import describe_places, ranked_rows

#: The ranked table has at most so many rows.
_MOST_PLACES = 60

_LABELS = ("What it prevents", "What it costs", "How sure that is", "What changes it", "Next campaign", "Beware")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0 auto; max-width: 50rem; padding: 1rem; color: #1a1a1a; background: white;
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1, h2, h3 { line-height: 1.2; break-after: avoid; }
h2 { margin: 2.5rem 0 0.2rem; }
a { color: #005a8e; }
.answer { border-left: 4px solid #0072b2; background: #f1f7fb; padding: 0.1rem 1rem; margin: 1rem 0; }
.choice { border: 2px solid #0072b2; border-radius: 6px; padding: 0.7rem 1rem; break-inside: avoid; }
.choice h2 { margin: 0 0 0.6rem; font-size: 1.25rem; }
.choice dl { display: grid; grid-template-columns: 9.5rem 1fr; gap: 0.35rem 0.8rem; margin: 0; font-size: 0.93rem;
  line-height: 1.35; }
.choice dt { font-weight: 600; }
.choice dd { margin: 0; min-width: 0; }
.source, figcaption, footer { color: #555; font-size: 0.875rem; margin: 0; }
figure { margin: 1rem 0; break-inside: avoid; }
img { width: 100%; height: auto; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: 0.3rem; }
th, td { padding: 0.25rem 0.6rem; border-bottom: 1px solid #ddd; text-align: right; vertical-align: top; }
thead th { border-bottom: 2px solid #999; vertical-align: bottom; }
tbody th { font-weight: normal; }
tr > :first-child, .words td, .words th { text-align: left; }
tr > :first-child { padding-left: 0; }
.words th { width: 38%; }
.table:not(.words) td { white-space: nowrap; }
tr { break-inside: avoid; }
footer { margin-top: 2.5rem; }
@media (max-width: 30rem) {
  table { font-size: 0.78rem; }
  th, td { padding: 0.25rem 0.3rem; }
  .choice dl { grid-template-columns: 1fr; }
}
@media print {
  body { max-width: none; padding: 0; font-size: 10pt; }
  section + section { break-before: page; }
  img { max-height: 16cm; object-fit: contain; }
  .table { overflow: visible; }
  .table:not(.words) { break-inside: avoid; }
  table { font-size: 8.5pt; }
  .choice dl { font-size: 9.5pt; }
  nav { display: none; }
}
"""


def page(results: Sequence[Stored], title: str) -> str:
    """Return the whole file."""
    answers = list(map(_answer, results))
    links = (
        f'<li><a href="#result-{number}">{escape(each.question)}</a></li>' for number, each in enumerate(answers, 1)
    )
    versions = ", ".join(dict.fromkeys(each.versions.get("jaxseir", "") for each in results))
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>",
        _recommendation(results),
        (f"<nav><ol>{''.join(links)}</ol></nav>" if len(results) > 1 else ""),
        "<main>",
        *(_section(number, results[:number], answer) for number, answer in enumerate(answers, 1)),
        f"</main>\n<footer>Computed with jaxseir {escape(versions)}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _recommendation(results: Sequence[Stored]) -> str:
    """Write the first screen, from the first comparison that makes a choice. The doubts of its fit belong there."""
    for stored in (each for each in results if each.summary["command"] == "compare"):
        with _as_written(stored):
            found = Recommendation.of(stored.summary, stored.glossary.stated)
        if found is None:
            continue
        doubts = [text.removeprefix(FROM_A_FIT) for text in stored.summary.get("warnings", ())]
        beware = doubts[:1] + [f"See the Caveats below for {len(doubts) - 1} more."] * bool(doubts[1:])
        rows = (
            f"<dt>{label}</dt><dd>{escape(' '.join(part))}</dd>"
            for label, part in zip(_LABELS, (*found[1:], beware), strict=True)
            if part
        )
        return f'<aside class="choice">\n<h2>{escape(found.choice[0])}</h2>\n<dl>{"".join(rows)}</dl>\n</aside>'
    return ""


def _answer(stored: Stored) -> Answer:
    with _as_written(stored):
        answer = ANSWERS[stored.summary["command"]](stored.summary, stored.glossary)
        sentences = [*answer.sentences, *describe_places(stored.summary), *describe_draws(stored.summary)]
        places = stored.summary.get("by_place")
        tables = {"The places, ranked": ranked_rows(places, _MOST_PLACES)} if places else {}
        return answer._replace(sentences=sentences, tables=answer.tables | tables)


@contextlib.contextmanager
def _as_written(stored: Stored) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, StopIteration) as error:
        raise InputError(
            f"{stored.folder / 'summary.json'} is not as jaxseir wrote it ({error}). Run it again."
        ) from None


def _section(number: int, so_far: Sequence[Stored], answer: Answer) -> str:
    """Write the last of the results `so_far`."""
    stored = so_far[-1]
    image = f"data:image/png;base64,{base64.b64encode(stored.figure).decode()}"
    parts = [
        f'<section id="result-{number}">\n<h2>{escape(answer.question)}</h2>',
        f'<p class="source">From {escape(stored.folder.resolve().name)}</p>',
        f'<div class="answer">{"".join(f"<p>{escape(sentence)}</p>" for sentence in answer.sentences)}</div>',
        *(html_table(rows, caption) for caption, rows in answer.tables.items()),
        f'<figure><img alt="{escape(answer.figure)}" src="{image}">',
        f"<figcaption>{escape(answer.figure)}</figcaption></figure>",
        f"<h3>Caveats</h3>\n<ul>{''.join(f'<li>{escape(text)}</li>' for text in caveats(stored.summary))}</ul>",
        f"<h3>Assumptions</h3>\n{_assumptions(so_far)}",
        "</section>",
    ]
    return "\n".join(parts)


def _assumptions(so_far: Sequence[Stored]) -> str:
    """List what the last result assumes. Where most of that is as in the first, list only what differs."""
    rows, first = assumptions(so_far[-1]), assumptions(so_far[0])
    differing = [row for row in rows if row not in first]
    if len(so_far) == 1 or 2 * len(differing) > len(rows):
        return html_table(rows, "")
    absent = [name for name, _ in first if name not in dict(rows)]
    words = "As in the first result" + (f", leaving aside: {'; '.join(absent)}" if absent else "")
    if not differing:
        return f"<p>{escape(words)}.</p>"
    return f"<p>{escape(words)}. These differ:</p>" + html_table([rows[0], *differing], "")
