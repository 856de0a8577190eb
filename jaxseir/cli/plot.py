"""`jaxseir plot`."""

from pathlib import Path

from jaxseir.cli.common import File
from jaxseir.errors import InputError
from jaxseir.io.outputs import watched


def plot(result: Path, /, *, out: File = None, variable: str | None = None, overwrite: bool = False) -> None:
    """Draw a stored result again, without computing.

    Args:
        result: A result.nc that another command wrote, or its folder.
        out: A .png, .pdf or .svg file, or a folder for figure.png. By default, the figure.png beside the result.
        variable: The compartment or output to show in a bifurcation diagram, or at the top of a time series. Give
            log10_I for the compartment I on a logarithmic scale.
        overwrite: Replace the file named by --out.
    """
    from jaxseir import figures

    target = out or (result if result.is_dir() else result.parent)
    if target.is_dir() or not target.suffix:
        target = target / "figure.png"
    if target.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out {target} has an unknown ending. Give a .png, .pdf or .svg file.")
    with watched(overwrite or out is None) as outputs:
        figure = figures.plot(result, variable=variable)
    outputs.write({target: figures.picture(figure, target.suffix[1:].lower())})
    print(f"Wrote {target}")
