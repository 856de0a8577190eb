"""`jaxseir init`."""

import itertools
import tomllib
from pathlib import Path
from typing import Annotated, NamedTuple

from cyclopts import Parameter

from jaxseir.errors import InputError, suggest
from jaxseir.io.outputs import Outputs


class Example(NamedTuple):
    """A bundled scenario, and what the comments at its top say."""

    file: Path
    title: str
    command: str
    description: str


def examples() -> dict[str, Example]:
    """Return the bundled scenarios by name."""
    package, found = Path(__file__).parents[1], {}
    # A wheel holds the scenarios inside the package, a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    for file in sorted(folder.glob("*.toml")):
        comments = itertools.takewhile(lambda line: line.startswith("#"), file.read_text(encoding="utf-8").splitlines())
        title, command, *description = (line[2:] for line in comments)
        found[file.stem] = Example(file, title, command.removeprefix("Run: "), "\n".join(description))
    return found


def init(
    name: str | None = None, /, *, out: Annotated[Path, Parameter(metavar="FOLDER")] = Path(), overwrite: bool = False
) -> None:
    """Copy an example scenario here, or list the examples.

    Args:
        name: The example to copy, with the files that it names. Leave it out to see the list.
        out: Folder to copy it to.
        overwrite: Replace files of the same name.
    """
    bundled = examples()
    if name is None:
        for known, example in bundled.items():
            print(f"{known:{max(map(len, bundled))}}  {example.title}")
        return
    name = name.removesuffix(".toml")
    if name not in bundled:
        raise InputError(f"No bundled scenario is called {name!r}. {suggest(name, bundled)}")
    file = bundled[name].file
    named = [file.name, *_words(tomllib.loads(file.read_text(encoding="utf-8")))]
    files = {out / path.name: path.read_bytes() for path in file.parent.iterdir() if path.name in named}
    Outputs(overwrite, file.parent.iterdir()).write(files)
    print(f"Wrote {', '.join(map(str, sorted(files)))}")
    print(f"Run: {bundled[name].command.replace(file.name, str(out / file.name))}")


def _words(value: object) -> list[str]:
    """Every text in a scenario that could name a file."""
    if isinstance(value, dict):
        return [word for item in value.values() for word in _words(item)]
    return [value.partition(":")[0]] if isinstance(value, str) else []
