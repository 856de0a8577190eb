"""Write the manual's API reference from the docstrings of the public names.

    python tools/api_reference.py

The page is plain Markdown, so that it reads in the repository as well as on the site. The docstrings are read from the
imported package, because each command adds its options to its own.
"""

import inspect
import re
import textwrap
from collections.abc import Callable

from pages import DOCS

import jaxseir as js

PAGE = DOCS / "reference" / "api.md"

#: The public names under each heading. `models` and `schedules` have headings of their own.
SECTIONS = {
    "Scenarios": ["load", "save", "Scenario"],
    "Schedules": [f"schedules.{name}" for name in js.schedules.__all__],
    "Writing a model": ["Model", "Flow", "Parameter", "Delay", "Values", "proved"],
    "Simulation": ["simulate", "Trajectory", "immunity", "project", "risk", "vector_field", "jump_times"],
    "Elimination": [
        "thresholds",
        "Thresholds",
        "threshold_curves",
        "critical",
        "guarantee",
        "elasticities",
        "equilibria",
        "outbreak_probability",
        "threshold_draws",
    ],
    "The long run": ["sweep", "orbits", "attractor"],
    "Measures": ["measure", "critical_value"],
    "The core": [f"core.{name}" for name in js.core.__all__],
    "Data": ["cases", "fit", "log_likelihood"],
    "Decisions": ["design", "compare"],
    "Figures": ["plot"],
    "Errors": ["InputError", "InputWarning", "ComputationError"],
}

#: The methods and properties that are public, by class. Others serve jaxseir itself.
MEMBERS = {
    "Scenario": ["get", "set", "freeze", "initial_state", "forcing_period", "periodic", "shape"],
    "Model": ["from_field"],
    "Trajectory": ["to_xarray", "why_not_ok"],
    "Thresholds": ["floquet_multiplier", "to_xarray", "why_not_ok"],
    "Cases": ["to_dataframe", "summary"],
    "Fit": ["draws", "summary", "to_xarray"],
    "Design": ["summary", "to_xarray"],
}

#: These classes are made by jaxseir, so their arguments are not public.
_MADE_BY_JAXSEIR = {"Trajectory", "Thresholds", "Values", "core.Cycle", "core.Solution", *SECTIONS["Errors"]}

#: These arguments serve jaxseir itself.
_NOT_PUBLIC = {"self", "cohorts", "as_field", "skeleton"}

_HEADINGS = {"Args:": "Arguments:", "Other Parameters:": "Options:"}

_OPENING = f"""<!-- tools/api_reference.py writes this page from the docstrings. -->

# API reference

These are the public names of `jaxseir`, which is imported as `js`. What is not listed here may change in a later
release. [Using the library](library.md) has examples. The [built-in models](models.md) are
{", ".join(f"`js.models.{name}`" for name in js.models.__all__)}.

Calling a schedule that a scenario holds gives its values at calendar times. You cannot subclass a schedule.
"""


def markdown(docstring: str) -> str:
    """Turn a docstring into Markdown. Each section, such as "Args:", becomes a list."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        heading, _, rest = paragraph.partition("\n")
        if heading.endswith(":") and rest.startswith("    "):
            items = [" ".join(item.split()) for item in re.split(r"\n(?=[\w*]+: )", textwrap.dedent(rest))]
            listed = "".join("\n- " + re.sub(r"^([\w*]+): ", r"`\1`: ", item) for item in items)
            body = " " + " ".join(items) if heading == "Returns:" else "\n" + listed
            paragraph = f"*{_HEADINGS.get(heading, heading)}*{body}"
        paragraphs.append(paragraph)
    # A section of a scenario file would otherwise be read as a link.
    return re.sub(r"(`[^`]*`)|(\[+[a-z_.]+\]+)", lambda found: found[1] or f"`{found[2]}`", "\n\n".join(paragraphs))


def call(name: str, function: Callable[..., object]) -> str:
    """Return how something is called, with its defaults and without its types."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in _NOT_PUBLIC and not parameter.name.startswith("_")
    ]
    return f"`{name}{inspect.Signature(parameters)}`".replace("<factory>", "{}")  # A dataclass's empty dict.


def describe(name: str, item: object, heading: str, is_called: bool) -> str:
    """Return the entry of one function or class, with its public members."""
    parts = [f"### {heading}"]
    if is_called:
        parts.append(call(f"js.{name}", item.__init__ if inspect.isclass(item) else item))
    parts.append(markdown(inspect.getdoc(item)))
    for member in MEMBERS.get(name, []):
        value = getattr(item, member)
        form = call(f"{name}.{member}", value) if inspect.isroutine(value) else f"`{name}.{member}`"
        parts += [f"**{form}**", markdown(inspect.getdoc(value))]
    return "\n\n".join(parts)


def entries(name: str) -> list[str]:
    """Return a name's entry, and that of its result if the result's class has no public name."""
    item = js
    for part in name.split("."):
        item = getattr(item, part)
    found = [describe(name, item, f"`{name}`", name not in _MADE_BY_JAXSEIR)]
    result = inspect.signature(item).return_annotation if inspect.isfunction(item) else None
    is_ours = isinstance(result, type) and result.__module__.startswith("jaxseir.")
    if is_ours and result.__name__ not in js.__all__ + js.core.__all__:
        found.append(describe(result.__name__, result, f"The result of `{name}`", is_called=False))
    return found


def text() -> str:
    """Return the whole page."""
    parts = [_OPENING.rstrip()]
    for heading, names in SECTIONS.items():
        parts += [f"## {heading}", *(entry for name in names for entry in entries(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
