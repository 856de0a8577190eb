"""Signs of life on standard error."""

import contextlib
import os
import subprocess
import sys

import pytest

WAITING = """
import time
from jaxseir.cli import progress

progress._FIRST_SILENCE = 0.01
with progress.progress("sweep", lambda: True) as report:
    time.sleep(1)
    report(1, 2)
"""


def test_a_log_hears_from_a_command_that_has_nothing_to_report():
    lines = subprocess.run([sys.executable, "-c", WAITING], capture_output=True, text=True).stderr.splitlines()
    assert [line.partition(",")[0] for line in lines] == ["sweep: compiling", "sweep: 50%"]


def test_a_terminal_shows_a_bar_with_the_time():
    screen, terminal = pytest.importorskip("pty").openpty()
    shown = b""
    with subprocess.Popen([sys.executable, "-c", WAITING], stderr=terminal, env=os.environ | {"TERM": "xterm"}):
        os.close(terminal)
        with contextlib.suppress(OSError):  # That is how Linux says that the other end has closed.
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert all(part in shown for part in (b"sweep", b"0:00:0", b"compiling", b"50%"))
