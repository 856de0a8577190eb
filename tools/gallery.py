"""Write the manual's gallery from the comments at the top of each bundled scenario.

python tools/gallery.py
"""

from pages import DOCS

from jaxseir.cli.init import examples

PAGE = DOCS / "gallery.md"

#: The bundled scenarios under each heading.
SECTIONS = {
    "Elimination": ["sir_pulse", "measles_ages", "mumps_waning", "waning_study", "cases_to_schedule"],
    "Plans and data": ["measles_design", "rsv", "districts", "programme", "rubella", "measles_fit"],
    "Chance": ["community_size", "measles_fade_out"],
    "The long run": [
        "measles_step",
        "measles_constant",
        "measles_map",
        "measles_attractors",
        "measles_basins",
        "cascade_orbits",
        "portrait",
    ],
    "Other models": ["latent_study", "delay_pulse", "maternal", "host_vector", "leaky_vaccine"],
}

_OPENING = """<!-- tools/gallery.py writes this page from the comments in configs/. -->

# Gallery

These scenarios come with jaxseir. Copy the one that is nearest to your problem, and edit it. To list them:

```sh
jaxseir init
```
"""


def entry(name: str) -> str:
    """Return one scenario's title, description, commands and picture."""
    _, title, command, description = examples()[name]
    commands = f"```sh\njaxseir init {name}\n{command}\n```"
    return "\n\n".join([f"### {title}", description, commands, f"![{name}](images/gallery/{name}.png)"])


def text() -> str:
    """Return the whole page."""
    sections = (f"## {heading}\n\n" + "\n\n".join(map(entry, names)) for heading, names in SECTIONS.items())
    return "\n".join([_OPENING, *(section + "\n" for section in sections)])


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
