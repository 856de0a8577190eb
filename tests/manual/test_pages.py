"""The manual agrees with the package. Its own links are checked when the site is built."""

import re

import api_reference
import gallery
import pytest
import what_works
from pages import CONFIGS, DOCS, ROOT

import jaxseir as js
from jaxseir.io.sections import options_of
from jaxseir.scenario.settings import COMMANDS

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


@pytest.mark.parametrize("tool", [api_reference, gallery, what_works], ids=lambda tool: tool.__name__)
def test_a_generated_page_is_current(tool):
    assert tool.PAGE.read_text(encoding="utf-8") == tool.text(), f"Run python tools/{tool.__name__}.py"


def test_every_public_name_and_bundled_scenario_is_listed():
    names = {name.partition(".")[0] for names in api_reference.SECTIONS.values() for name in names}
    assert names | {"models"} == set(js.__all__)
    scenarios = [name for names in gallery.SECTIONS.values() for name in names]
    assert sorted(scenarios) == sorted(path.stem for path in CONFIGS.glob("*.toml"))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_lists_each_option_with_its_default(name):
    table = (DOCS / "reference" / f"{name}.md").read_text().partition("| key | default | meaning |\n")[2]
    listed = {}
    for row in table.partition("\n\n")[0].splitlines()[1:]:
        keys, default = (cell.strip() for cell in row.split("|")[1:3])
        listed |= dict.fromkeys(re.findall(r"`\[?(?:\w+\.)?(\w+)\]?`", keys), default.strip('`"'))
    declared = options_of(name).declared()
    assert sorted(listed) == sorted(declared)
    for key, option in declared.items():
        if isinstance(option.default, bool | str):
            assert listed[key] == str(option.default).lower(), key
        elif isinstance(option.default, int | float):
            assert float(listed[key]) == option.default, key


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_names_only_scripts_and_flags_that_exist(page):
    text = page.read_text(encoding="utf-8")
    for script, rest in re.findall(r"`((?:benchmarks|experiments|tools|tests)/[\w/]+\.py)([^`]*)`", text):
        source = (ROOT / script).read_text()
        assert all(flag in source for flag in re.findall(r"--[\w-]+", rest)), script
    assert not re.search(r"^    (jaxseir|python|dask) ", text, re.M), "Only a fenced command is tested."


def test_the_readme_links_lead_somewhere():
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", (ROOT / "README.md").read_text()):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_picture_is_shown():
    shown = {(page.parent / link).resolve() for page in PAGES for link in re.findall(r"[\w./]+\.png", page.read_text())}
    assert set(DOCS.rglob("*.png")) <= shown


def test_the_citation_has_this_version():
    assert f"\nversion: {js.__version__}\n" in (ROOT / "CITATION.cff").read_text()
