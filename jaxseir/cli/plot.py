"""`jaxseir plot`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxseir.cli.common import File
from jaxseir.errors import InputError
from jaxseir.io.outputs import watched


def plot(
    result: Path,
    /,
    *,
    out: File = None,
    variable: str | None = None,
    width_mm: float | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    log: str | None = None,
    notes: Annotated[bool, Parameter(negative="--no-notes")] = True,
    overwrite: bool = False,
) -> None:
    """Draw a stored result again, without computing.

    Args:
        result: A result.nc that another command wrote, or its folder.
        out: A .png, .pdf or .svg file, or a folder for figure.png. By default, the figure.png beside the result.
        variable: The compartment or output to show in a bifurcation diagram, or at the top of a time series. Give
            log10_I for the compartment I on a logarithmic scale.
        width_mm: The width in millimetres, such as 85 for one column of a journal.
        xlabel: The label of the first panel's horizontal axis. It may hold math between dollar signs.
        ylabel: The same for its vertical axis.
        xlim: The lowest and highest value on that horizontal axis, as in --xlim 1.5 3.
        ylim: The same for the vertical axis.
        log: Which of those axes are logarithmic: x, y or xy.
        notes: Keep the sentences that explain a map or a portrait.
        overwrite: Replace the file named by --out.
    """
    from jaxseir import figures

    target = out or (result if result.is_dir() else result.parent)
    if target.is_dir() or not target.suffix:
        target = target / "figure.png"
    if target.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--out {target} has an unknown ending. Give a .png, .pdf or .svg file.")
    with watched(overwrite or out is None) as outputs:
        figure = figures.plot(
            result,
            variable=variable,
            width_mm=width_mm,
            xlabel=xlabel,
            ylabel=ylabel,
            xlim=xlim,
            ylim=ylim,
            log=log,
            notes=notes,
        )
    outputs.write({target: figures.picture(figure, target.suffix[1:].lower())})
    print(f"Wrote {target}")
