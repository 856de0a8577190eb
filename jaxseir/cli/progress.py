"""Signs of life on standard error, for any command that takes more than a moment."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

#: Takes the work that is done and its total.
Report = Callable[[int, int], None]

#: A log hears from a command after the first of these many seconds, and then after each silence of the second.
_FIRST_SILENCE, _LATER_SILENCE = 2.0, 10.0

#: What the command at work has found so far, in words.
_news = [""]


def tell(news: str) -> None:
    """Show this beside the progress from now on."""
    _news[0] = news


@contextlib.contextmanager
def progress(command: str, is_compiling: Callable[[], bool]) -> Iterator[Report]:
    """Show a bar on a terminal, or else write lines. Both show the time passing, even while nothing is reported."""
    tell("")
    with (_bar if sys.stderr.isatty() else _log)(command, is_compiling) as report:
        yield report


@contextlib.contextmanager
def _bar(command: str, is_compiling: Callable[[], bool]) -> Iterator[Report]:
    from rich import progress as bars
    from rich.console import Console
    from rich.text import Text

    class Activity(bars.ProgressColumn):
        def render(self, task: bars.Task) -> Text:
            return Text(", ".join(filter(None, ["compiling" * is_compiling(), _news[0]])))

    columns = command, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn(), Activity()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(command, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextlib.contextmanager
def _log(command: str, is_compiling: Callable[[], bool]) -> Iterator[Report]:
    began, finished, tenths = time.monotonic(), threading.Event(), 0
    due = began + _FIRST_SILENCE

    def write(text: str) -> None:
        nonlocal due
        due = time.monotonic() + _LATER_SILENCE
        sys.stderr.write(f"{command}: {text}\n")

    def report(done: int, total: int) -> None:
        nonlocal tenths
        if 10 * done // total > tenths:
            tenths = 10 * done // total
            write(f"{100 * done // total}%")

    def break_silences() -> None:
        told = ""
        while not finished.wait(min(due - time.monotonic(), _FIRST_SILENCE)):
            if time.monotonic() >= due or _news[0] != told:
                doing, told = "compiling" if is_compiling() else "working", _news[0]
                write(f"{doing}, {time.monotonic() - began:.0f} s so far{told and '; '}{told}")

    if sys.stderr is sys.__stderr__:  # A program that captures the stream gets the same text on every run.
        threading.Thread(target=break_silences, daemon=True).start()
    try:
        yield report
    finally:
        finished.set()
