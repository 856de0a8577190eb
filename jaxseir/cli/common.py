"""What every scenario command shares: its flags, its output folder and its four files."""

import contextlib
import errno
import functools
import importlib
import os
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jaxseir.cli import process
from jaxseir.cli.progress import Report, progress
from jaxseir.dates import describe_time
from jaxseir.errors import ComputationError, InputError, warn, within
from jaxseir.io.atomic import Content, discard_drafts
from jaxseir.io.outputs import Outputs, watched
from jaxseir.locks import exclusively
from jaxseir.readers.documents import check_text
from jaxseir.summaries import Summary
from jaxseir.temporary import made
from jaxseir.words import describe_draws, describe_rounds

if TYPE_CHECKING:
    import pandas
    import xarray

    from jaxseir.analyses.draws import Draws
    from jaxseir.scenario import Scenario

_FILES = ("result.nc", "result.csv", "summary.json", "figure.png")
#: Where unfinished work waits within the output folder. A command removes its own once its result is written.
CHECKPOINTS = ".blocks"
#: The errors of a disk that is full, of a quota, and of a limit on the size of files.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: The most rounds of campaigns that a summary lists.
_MOST_ROUNDS = 5000
#: What every command imports in the end, to write its files.
WRITERS = ("xarray", "h5netcdf", "matplotlib.figure", "matplotlib.backends.backend_agg")

# In --help, a file or a folder would otherwise be called a PATH, which is jaxseir's word for the name of a value.
File = Annotated[Path | None, Parameter(metavar="FILE")]
Folder = Annotated[Path | None, Parameter(metavar="FOLDER")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Flags:
    out: Folder = None
    """The folder to write the result to. By default it is results/SCENARIO-COMMAND."""
    set: Annotated[tuple[str, ...], Parameter(show_default=False, json_list=False, metavar="PATH=VALUE")] = ()
    """Change one value of the scenario for this run, as in --set beta.amplitude=0.3. It may be repeated."""
    json: bool = False
    """Print the summary as JSON, and nothing else."""
    overwrite: bool = False
    """Replace a result that is already in the folder."""
    device: Annotated[str, Parameter(metavar="DEVICE")] = "auto"
    """Where to compute: cpu, gpu or auto. Auto uses a GPU only for a sweep or a risk with very many runs."""


DEFAULT_FLAGS = Flags()


@dataclass(frozen=True)
class Outcome:
    """What a command found.

    Attributes:
        result: The content of result.nc.
        table: The content of result.csv.
        summary: The content of summary.json.
        lines: The text to print.
        scenario: The scenario that is the answer, to be written as scenario.toml.
        failure: A message with which the command ends, with status 1. The files are written all the same.
        years: The time from the start that the result covers. It is None if the result is about the long run.
        begun: The scenario as a projection starts it, at the end of a fit's data.
        other_scenarios: Further scenarios to write, by the name of their file.
        groups: Further datasets for result.nc, by the name of their group.
    """

    result: "xarray.Dataset"
    table: "pandas.DataFrame"
    summary: Summary
    lines: list[str]
    scenario: "Scenario | None" = None
    failure: str | None = None
    years: float | None = None
    begun: "Scenario | None" = None
    other_scenarios: dict[str, "Scenario"] = field(default_factory=dict)
    groups: dict[str, "xarray.Dataset"] = field(default_factory=dict)


def run(
    command: str,
    file: Path,
    flags: Flags,
    compute: "Callable[[Scenario, Path, Report], Outcome]",
    *,
    writes_scenario: bool = False,
    other_files: "Callable[[Scenario], Iterable[str]]" = lambda _: (),
    local: bool = True,
    may_be_wide: bool = False,
    prepare: "Callable[[Scenario], object] | None" = None,
) -> None:
    """Load the scenario, claim the folder, compute, write and report.

    `other_files` names the files of the outcome's `other_scenarios`, so that they can be refused before the work.
    --device is for this machine only if the work is `local`, and auto looks for a GPU only if it `may_be_wide`.
    `prepare` begins to compile the command's programs while an initial state is being worked out.
    """
    changes = dict(map(_change, flags.set))
    folder = flags.out or Path("results") / f"{file.stem}-{command}"
    names = (*_FILES, *(["scenario.toml"] if writes_scenario else []))
    Outputs(flags.overwrite, [file]).claim(folder / name for name in names)  # This need not wait for JAX.

    import jax

    from jaxseir.analyses.blocks.store import discard_stores
    from jaxseir.io.results import as_json
    from jaxseir.io.scenario_file import read_scenario
    from jaxseir.scenario.campaigns import rounds_between
    from jaxseir.scenario.initial import describe_remainder
    from jaxseir.scenario.settings import warn_of_caveats
    from jaxseir.system.labels import describe_state, describe_tables, table_ranges
    from jaxseir.xla import check_choice, describe_devices, find_devices, is_compiling, keep_compilations, while_waiting

    if not local or flags.device == "cpu" or (flags.device == "auto" and not may_be_wide):
        process.leave_gpus_closed()
    check_choice(flags.device)
    devices = find_devices(flags.device if local else "auto")
    keep_compilations()
    with (
        watched(flags.overwrite) as outputs,
        _hold(folder),
        jax.default_device(devices[0]),
        progress(command, is_compiling) as report,
        _noted() as warned,
    ):
        scenario, unfrozen, wanted = read_scenario(file, changes, prepare)
        if command != "fit":
            warn_of_caveats(scenario.settings["fit"].get("caveats", ()))
        if local:
            process.hide_dask()
        outputs.claim(folder / name for name in (*names, *other_files(scenario)))
        kept = folder / CHECKPOINTS
        is_users = os.path.isdir(kept) and not any(kept.glob("*"))  # We would not have left it empty.
        with while_waiting(functools.partial(importlib.import_module, name) for name in WRITERS):
            outcome = compute(scenario, folder, report)
        summary, begun = {"command": command, **outcome.summary}, outcome.begun or outcome.scenario or scenario
        outcome.lines.extend(describe_draws(summary))
        if scenario.places:
            outcome.lines.extend(_with_places(summary, outcome.result))
        initial = summary.setdefault("initial", begun.initial_state())
        history = unfrozen.origin.history
        ranges = table_ranges(history.scenario) if history else {}
        if ranges := ranges | (table_ranges(outcome.scenario or scenario) or table_ranges(unfrozen)):
            summary["tables"] = ranges
        if "campaigns" not in summary:
            summary["campaigns"], lines = _campaigns(begun, outcome.years)
            outcome.lines.extend(lines)
        if wanted.basic_reproduction_number is not None or wanted.origin:
            summary["worked_out"] = {"R0": wanted.basic_reproduction_number, "initial": wanted.origin}
        if history and (past := rounds_between(history.scenario, history.first, history.end)):
            summary["worked_out"]["campaigns"] = past[-_MOST_ROUNDS:]
            outcome.lines.extend(["Campaigns before the start:", *(f"  {line}" for line in describe_rounds(past))])
        summary["warnings"] = list(warned)
        summary.setdefault("device", describe_devices(devices[:1]))
        outputs.write(_files(outcome, summary, scenario, folder))
        discard_stores(kept, command, keep_folder=is_users)
    if flags.json:
        print(as_json(summary), end="")
    else:
        print(
            *outcome.lines,
            *describe_tables(ranges),
            f"Initial state{f' ({describe_time(begun.start)})' if begun.start else ''}: {describe_state(initial)}",
            *describe_remainder(begun),
            f"Wrote {', '.join(n for n in (*names, *outcome.other_scenarios) if (folder / n).exists())} to {folder}",
            sep="\n",
        )
    if outcome.failure:
        raise ComputationError(outcome.failure)


def _with_places(summary: Summary, result: "xarray.Dataset") -> list[str]:
    """Add the ranked places to a summary, and return them in words."""
    from jaxseir.analyses.groups import ranked
    from jaxseir.words.places import describe_places, ranked_lines

    if (table := ranked(result)) is None:
        return describe_places(summary)
    summary["by_place"] = table
    return [*describe_places(summary), *ranked_lines(table)]


def table_of(result: "xarray.Dataset") -> "pandas.DataFrame":
    """Return a row for each time, and for each group. With places a row is a place, with all its groups added up."""
    if "place" in result.dims:
        from jaxseir.analyses.groups import figures_by_place

        result = result.drop_vars([*figures_by_place(result), "latitude", "longitude"], errors="ignore")
        result = result.drop_vars([name for name, each in result.items() if each.attrs.get("role") == "log10"])
        outputs = [name for name, each in result.items() if "group" in each.dims and each.attrs.get("role") == "output"]
        result = result.drop_vars(outputs).sum("group", skipna=False) if "group" in result.dims else result
        return result.to_dataframe(["time", "place"]).reset_index()
    return result.to_dataframe().reset_index()


def fit_in(path: Path | None) -> "xarray.Dataset | None":
    """Read the result that --draws names, if it is given."""
    from jaxseir.io.results import open_result

    if path is None:
        return None
    with open_result(path) as result:
        if (kind := result.attrs.get("kind")) != "fit":
            raise InputError(f"--draws {path} is the result of {kind}. Give the result.nc of a fit.")
        return result.load()


def draws_in(path: Path | None, scenario: "Scenario", *, projects: bool = True) -> "Draws | None":
    """Return the draws of the fit that --draws names, if it is given, as `Draws.of` does."""
    if (fit := fit_in(path)) is None:
        return None
    from jaxseir.analyses.draws import Draws

    return Draws.of(fit, scenario, projects=projects)


@contextlib.contextmanager
def _noted() -> Iterator[dict[str, None]]:
    """Keep the text of each warning about the input, for the summary, and show each only once."""
    shown, show = dict[str, None](), warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *rest: object, **named: object) -> None:
        if str(message) not in shown:
            show(message, category, *rest, **named)  # type: ignore[arg-type]
        if issubclass(category, UserWarning):
            shown[str(message)] = None

    warnings.showwarning = note
    try:
        yield shown
    finally:
        warnings.showwarning = show


def _campaigns(scenario: "Scenario", years: float | None) -> tuple[list[Summary], list[str]]:
    """List the rounds within so many `years` of the start, or else those of one forcing period, and say so in words."""
    from jaxseir.scenario.campaigns import rounds_between

    if scenario.pulse is None and not scenario.campaigns:
        return [], []
    first, span = scenario.start, years or float(scenario.forcing_period)
    rounds = rounds_between(scenario, first, first + span, settled=years is None)
    for number, campaign in enumerate(scenario.campaigns if years else ()):
        if (earliest := campaign.times.min()) >= first + span:
            warn(f"campaign[{number}] begins on {describe_time(earliest)}, after the run ends. Check start.")
    title = (
        "Campaigns that took place"
        if years
        else f"Campaigns that repeat every {f'{span:g} years' if span != 1 else 'year'}"
    )
    return rounds[:_MOST_ROUNDS], [f"{title}:", *(f"  {line}" for line in describe_rounds(rounds) or ["none"])]


def _change(assignment: str) -> tuple[str, object]:
    path, equals, text = (part.strip() for part in assignment.partition("="))
    if not (path and equals and text):
        raise InputError(f"--set {assignment!r} is not PATH=VALUE. Write, for example, --set beta.amplitude=0.3.")
    path = path.replace('"', "")
    with within("--set"):
        check_text(text, path)
    try:
        return path, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return path, text


@contextlib.contextmanager
def _hold(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. A run that writes nothing leaves nothing."""
    busy = f"Another run is writing to {folder}. Wait for it, or choose another --out."
    with contextlib.ExitStack() as held:
        try:
            held.enter_context(made(folder))
            held.enter_context(exclusively(folder, busy))
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            raise InputError(f"--out {folder} cannot be used as a folder ({error.strerror}). Choose another.") from None
        discard_drafts(folder / "result.nc")
        yield


def _files(outcome: Outcome, summary: Summary, scenario: "Scenario", folder: Path) -> dict[Path, Content]:
    from jaxseir.figures import picture, plot
    from jaxseir.io import results
    from jaxseir.io.saving import as_toml

    model_file = scenario.model.source.rpartition(":")[0]
    result = results.stamp(
        outcome.result,
        scenario=as_toml(scenario, folder),
        parameter_units={name: declared.unit for name, declared in scenario.model.parameters.items()},
        model_source=Path(model_file).read_text(encoding="utf-8", errors="replace") if model_file else "",
        device=summary["device"],
    )
    files: dict[str, Content] = {
        "result.nc": lambda path: results.write_netcdf(result, path, outcome.groups),
        "result.csv": lambda path: results.write_csv(outcome.table, path),
        "summary.json": results.as_json(summary).encode(),
        "figure.png": picture(plot(result)),
    }
    for name, answer in ({"scenario.toml": outcome.scenario} | outcome.other_scenarios).items():
        if answer is not None:
            files[name] = as_toml(answer, folder).encode()
    return {folder / name: content for name, content in files.items()}
