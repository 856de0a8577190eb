"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest
from samples import ROOT, example

import jaxseir as js

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_tutorial(command):
    outputs = []
    for line in example("tutorial.md", "sh").splitlines():
        status, output, error = command(*shlex.split(line)[1:])
        assert status == 0, error
        outputs.append(output)
    assert "0.502774" in "".join(outputs)
    names = {}
    exec(example("tutorial.md", "python"), names)
    assert list(names["result"]["regime"].values[-4:]) == ["extinct"] * 4
    assert js.thresholds(js.load("plan/scenario.toml")).r0_sup <= 0.99


@pytest.mark.parametrize(("page", "said"), [("risk.md", "nobody is infected"), ("uncertainty.md", "is below 1 is")])
def test_commands_as_processes(page, said, tmp_path):
    for line in example(page, "sh").splitlines():
        done = subprocess.run([sys.executable, "-m", *shlex.split(line)], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "warning" not in done.stderr, done.stderr
    assert said in done.stdout


@pytest.mark.parametrize("page", ["thresholds.md", "results.md"])
def test_python_examples(page, command):
    command("init", "measles_step")
    names = {}
    exec(example(page, "python"), names)
    assert names["scenario"].model.name == "seir"


def test_scenario_examples_load(tmp_path):
    (tmp_path / "page.toml").write_text(example("scenarios.md", "toml") + example("sweep.md", "toml"))
    scenario = js.load(tmp_path / "page.toml")
    assert (scenario.get("pulse.at[0]"), scenario.settings["sweep"]["samples"]) == (pytest.approx(70 / 365), 100)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
