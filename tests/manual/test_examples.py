"""Every command and example in the manual runs as a process, and prints what the manual says that it does."""

import re
import socket
import tomllib

import gallery
import pages
import pytest
import xarray
from pages import CONFIGS, DOCS

from jaxseir.cli.init import examples

CLUSTER = DOCS / "reference" / "devices.md"
PAGES = [page for page in sorted(DOCS.rglob("*.md")) if pages.blocks(page) and page not in (gallery.PAGE, CLUSTER)]
SCENARIOS = [name for names in gallery.SECTIONS.values() for name in names]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(DOCS)))
def test_a_page_does_what_it_says(page, tmp_path):
    printed = pages.follow(page, tmp_path)
    assert ("which were not followed" in printed) == (page.name == "chaos.md")
    for name in re.findall(r"^!\[.*\]\(\S*images/(?!studies_)(\w+)\.png\)", page.read_text(), re.M):
        assert (tmp_path / name / "figure.png").exists(), f"No command draws the picture {name}."


def test_the_field_in_the_readme(capsys):
    (block,) = (each for each in pages.blocks(pages.ROOT / "README.md") if each.language == "python")
    exec(block.text, {})
    assert list(map(float, capsys.readouterr().out.split())) == pytest.approx([2, -4 / 3], rel=1e-6)


def test_the_cluster_script(tmp_path):
    """SLURM is replaced by one task on this machine, and everything stays on the loopback address."""
    pytest.importorskip("distributed")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    stand_ins = 'hostname() { echo 127.0.0.1; }\nsrun() { "$@" --host 127.0.0.1; }\n'
    pages.follow(CLUSTER, tmp_path, lambda script: stand_ins + script.replace("8786", port))
    with xarray.open_dataset(tmp_path / "shared" / "result.nc") as result:
        extinct = result["vaccination_rate.amplitude"][result["regime"] == "extinct"]
        assert float(extinct.min()) == pytest.approx(0.502774, abs=1e-3)


def command_of(name):
    return examples()[name].command


def is_on_a_page(command):
    scripts = [block.text for page in (*PAGES, CLUSTER) for block in pages.blocks(page) if block.language == "sh"]
    return any(re.search(rf"^{re.escape(command)}( --(out|scheduler) .*)?$", script, re.M) for script in scripts)


@pytest.mark.parametrize("name", [name for name in SCENARIOS if not is_on_a_page(command_of(name))])
def test_the_rest_of_the_gallery_with_fewer_points(name, tmp_path):
    command = command_of(name)
    verb = command.split()[1]
    varied = tomllib.loads((CONFIGS / f"{name}.toml").read_text()).get(verb, {}).get("vary", {})
    fewer = [f"--set {verb}.vary.{path}.points=3" for path in varied if verb != "orbits" and "points" in varied[path]]
    fewer += ["--runs 120 --set risk.transient=10"] * (verb == "risk")
    fewer += ["--set orbits.second.points=0 --set orbits.max_period=1"] * (name == "portrait")
    fewer += ["--set 'outcomes.CRS.share=0.005'"] * (name == "rubella")  # Then its bands need not be narrowed.
    fewer += ["--set compare.duration=3"] * (verb == "compare")
    printed = pages.run(f"jaxseir init\njaxseir init {name}\n{command} {' '.join(fewer)}", tmp_path)
    assert re.search(rf"^{name}  ", printed, re.M)
    assert (tmp_path / "results" / f"{name}-{verb}" / "figure.png").exists()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```sh\nfalse\ntrue\n```", "failed with status 1"),
        ("```sh\necho 'warning: odd'\n```", "warned"),
        ("```python\nprint('r0 is 1.25')\n```\n```text\nr0 is 1.26\n```", "not printed"),
        ("```toml\n# From sir_pulse.toml\nfraction = 0.7\n```", "misquotes"),
        ("```toml\nmodel = 'sir'\n```", "cannot be tested"),
    ],
)
def test_a_page_that_is_wrong_is_caught(text, complaint, tmp_path):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(pages.PageError, match=complaint):
        pages.follow(tmp_path / "page.md", tmp_path)
