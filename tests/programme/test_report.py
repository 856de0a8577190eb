"""A report, in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from samples import CONFIGS

from jaxseir.analyses.glossary import Glossary

HOSTILE = '<img src=x onerror="document.title=1">&amp; $\\alpha$ =1'
#: Loads the report in a frame as wide as a phone, and writes what it finds there.
PROBE = """<iframe width="360" height="700" style="border: 0" src="report.html" onload="
  const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    title: page.title, text: page.body.innerText, width: page.documentElement.scrollWidth,
    images: all('img').map(image => image.naturalWidth), scripts: all('script, link, [onerror]').length,
    fetched: this.contentWindow.performance.getEntriesByType('resource').length});
"></iframe>"""


def browse(folder, *arguments):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed.")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={folder / 'profile'}", *quiet, *root]
    plain = os.environ | {"LD_PRELOAD": ""}  # Chromium has an allocator of its own.
    return subprocess.run(
        [browser, *flags, *arguments], capture_output=True, text=True, timeout=120, check=True, env=plain
    ).stdout


def test_users_text_stays_text_in_a_browser(command, tmp_path):
    name = json.dumps(HOSTILE)
    options = f"[compare.options.today]\n[compare.options.{name}]\npulse.fraction = 0.9\n"
    (tmp_path / "own.toml").write_text((CONFIGS / "sir_pulse.toml").read_text() + options)
    assert command("compare", "own.toml", "--out", "a<b>", "--set", "disease_death_rate=1")[0] == 0
    assert command("thresholds", "own.toml", "--out", "second")[0] == 0
    assert command("report", "a<b>", "second", "--title", HOSTILE)[0] == 0
    (tmp_path / "probe.html").write_text(PROBE)
    dumped = browse(tmp_path, "--allow-file-access-from-files", "--dump-dom", (tmp_path / "probe.html").as_uri())
    found = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dumped, re.S)[1]))
    assert (found["title"], found["scripts"], found["fetched"], found["images"]) == (HOSTILE, 0, 0, [1440, 1440])
    assert found["width"] <= 360 and found["text"].count(HOSTILE) >= 4 and "From a<b>" in found["text"]
    assert "Susceptibles immunised by a pulse: 0.9." in found["text"]
    browse(tmp_path, f"--print-to-pdf={tmp_path / 'report.pdf'}", (tmp_path / "report.html").as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6


def test_the_summaries_of_the_release_are_answered():
    from jaxseir.report.answers import ANSWERS

    released = json.loads((Path(__file__).parents[1] / "released" / "0.1.0.json").read_text())["runs"]
    answers = {name: ANSWERS[run["summary"]["command"]](run["summary"], Glossary()) for name, run in released.items()}
    assert answers["thresholds"].sentences[0].startswith("No. r0 is 1.6")
    nobody_susceptible = released["thresholds"]["summary"] | {"r0": 0.0, "r0_sup": 0.0}
    assert ANSWERS["thresholds"](nobody_susceptible, Glossary()).sentences[0].startswith("Yes.")
    assert all(len(set(map(len, rows))) == 1 for answer in answers.values() for rows in answer.tables.values())


def test_a_model_in_fractions_is_not_said_to_fall_below_one_person(command, tmp_path):
    shares = ["--set=population=1", "--set=initial.S=0.06", "--set=initial.I=1e-4"]
    for folder, changes in (("people", []), ("shares", shares)):
        command("simulate", CONFIGS / "sir_pulse.toml", "--out", folder, *changes)
        command("report", folder, "--out", f"{folder}.html")
        assert ("fewer than one person" in (tmp_path / f"{folder}.html").read_text()) == (folder == "people")


def test_the_values_of_a_users_model_have_their_units(command, tmp_path):
    command("simulate", CONFIGS / "maternal.toml", "--out", "run")
    assert command("report", "run")[0] == 0
    assert all(value in (tmp_path / "report.html").read_text() for value in ("13 days", "6 months", "0.02 a year"))


def test_a_fits_doubts_are_part_of_its_answer():
    from jaxseir.report.answers import ANSWERS
    from jaxseir.report.assumptions import caveats

    released = json.loads((Path(__file__).parents[1] / "released" / "0.1.0.json").read_text())["runs"]
    summary = released["fit"]["summary"] | {"notes": ["A doubt.", "A remark."], "caveats": ["A doubt."]}
    assert "A doubt." in ANSWERS["fit"](summary, Glossary()).sentences
    assert caveats(summary)[0] == "A remark."


def test_what_is_no_result_is_refused(command, tmp_path):
    assert [command("report", *folders)[0] for folders in ((), ("absent",), (".",))] == [2, 2, 2]
    command("simulate", CONFIGS / "sir_pulse.toml", "--out", "run")
    (tmp_path / "run" / "figure.png").unlink()
    assert [command("report", "run")[0] for _ in range(2)] == [0, 2]  # The figure is drawn again. The report is kept.
    (tmp_path / "run" / "summary.json").write_text('{"command": "simulate"}')
    status, _, error = command("report", "run", "--overwrite")
    assert status == 2 and "summary.json" in error
