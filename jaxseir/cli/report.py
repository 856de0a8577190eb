"""`jaxseir report`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxseir.errors import InputError
from jaxseir.io.outputs import watched


def report(
    *folders: Path,
    out: Annotated[Path, Parameter(metavar="FILE")] = Path("report.html"),
    title: str = "Modelling results",
    overwrite: bool = False,
) -> None:
    """Write results as one HTML page, for a colleague.

    The page gives each answer in plain words, with its figure, caveats and assumptions. It needs no Python or network.

    Args:
        folders: The folders that other commands wrote, in the order in which they are to be read.
        out: An .html file, or a folder for report.html.
        title: The report's heading.
        overwrite: Replace the file if it is there.
    """
    if not folders:
        raise InputError("report needs at least one folder of results, as in: jaxseir report results/programme-compare")
    target = out / "report.html" if out.is_dir() or not out.suffix else out
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {target} has an unknown ending. Give an .html file.")

    from jaxseir.report.page import page
    from jaxseir.report.stored import Stored

    with watched(overwrite) as outputs:
        outputs.claim([target])
        text = page([Stored.read(folder) for folder in folders], title)
    outputs.write({target: text.encode(errors="replace")})
    print(f"Wrote {target}")
