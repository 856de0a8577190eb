"""From the case files to the rows that a fit sees."""

import warnings
from dataclasses import replace

import numpy as np

from jaxseir.analyses.fit.families import FAMILIES, Family, OwnDensity
from jaxseir.analyses.fit.observations import Observations, observed_in
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.series import Section
from jaxseir.errors import InputError, InputWarning, warn
from jaxseir.options import Choice
from jaxseir.readers.cases import Cases, cases
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import check_campaigns
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.data import default_start
from jaxseir.scenario.scenario import starting_at
from jaxseir.solve.observed import Observed
from jaxseir.solve.process import check_process
from jaxseir.system.system import System
from jaxseir.units import TIE, calendar_time, scalar

MAX_ROWS = 20_000
MAX_YEARS = 300


def observations(scenario: Scenario, section: Section) -> Observations:
    """Read one series. A message about one under [fit.series] begins with its name."""
    try:
        return _observations(scenario, section)
    except InputError as error:
        raise InputError(f"{section.place}: {str(error).replace('fit.', '')}" if section.name else str(error)) from None


def _observations(scenario: Scenario, section: Section) -> Observations:
    options = section.options
    observed = observed_in(scenario, options.observe, options.group, options.place)
    family = _family(scenario, options)
    series, tested = _read(section.data, options, family), None
    if series.cumulative and not observed.incidence:
        raise InputError(
            f"{series.column!r} was read as running totals, but fit.observe = {options.observe!r} is a compartment. "
            "Observe the flow that the totals add up, or set `cumulative` to false."
        )
    count, survey = series.count, family.name == "binomial"
    if survey:
        observed, tested = _surveyed(scenario, observed), _tested(section, series)
        count, tested = np.where(tested > 0, count, np.nan), np.where(tested > 0, tested, 1)
    start, end = (series.start, series.end) if observed.incidence else (series.time, series.time)
    keys = section.key_of("reporting", shared=not survey), None if survey else section.key_of("dispersion")
    rows = start, end, count, np.zeros(len(series), bool), series.labels
    return Observations(observed, family, *rows, series.column, series.calendar, section.name, *keys, tested)


def at_site(scenario: Scenario, series: list[Observations], options: FitOptions) -> tuple[Scenario, list[Observations]]:
    """Return a site's scenario, starting where its fit does, and its series with any tail held out."""
    if len({data.calendar for data in series}) > 1:
        dated, other = (next(d.name or d.column for d in series if d.calendar is kind) for kind in (True, False))
        raise InputError(
            f"The series {dated!r} has dates, but {other!r} has times from an origin. Put both on one clock."
        )
    first, last = min(float(data.start[0]) for data in series), max(float(data.end[-1]) for data in series)
    scenario, rows = starting_at(scenario, _start(scenario, options, first)), max(len(data.count) for data in series)
    check_campaigns(scenario)
    if rows > MAX_ROWS or last - scenario.start > MAX_YEARS:
        raise InputError(
            f"fit.data has {rows:,} rows, ending {last - scenario.start:.4g} years after the start at "
            f"{scenario.start:g}: past the limit of {MAX_ROWS:,} rows and {MAX_YEARS} years. Set `first` and `last`, "
            "or check `time_unit` and `start`."
        )
    check_tables(scenario, last - scenario.start)
    if options.is_stochastic:
        check_process(scenario, last - scenario.start, [name for data in series for name in data.observed.names])
    if options.holdout is None or not (holdout := scalar(options.holdout, "time", "fit.holdout")):
        return scenario, series
    series = [replace(data, held_out=_middles(data) > last - holdout) for data in series]
    if not all(len(data.fitted) for data in series) or all(np.isnan(d.count[d.held_out]).all() for d in series):
        raise InputError(
            f"fit.holdout = {options.holdout!r} leaves no counts to forecast, or a series with none to fit: the data "
            f'span {last - first:.4g} years. Give a time within that, such as "2 years" or "10 days".'
        )
    return scenario, series


def _middles(data: Observations) -> np.ndarray:
    """Return the time that decides whether each row is held out.

    That is the middle of its interval, or for a prevalence halfway back to the row before. A cut-off that falls on the
    edge of a row then cannot move it by rounding.
    """
    return (data.end + (data.start if data.observed.incidence else np.append(data.end[0], data.end[:-1]))) / 2


def _surveyed(scenario: Scenario, observed: Observed) -> Observed:
    """Return what a survey measures: its compartments as a share of their population, or an output as it is."""
    outputs = [name in scenario.model.outputs for name in observed.names]
    if observed.incidence or any(outputs) != all(outputs):
        raise InputError(
            f"fit.observe = {list(observed.names)}, but a survey finds people as they are. Name the compartments that "
            'test positive, as in observe = ["R"], or else an output that is the share who do.'
        )
    return observed if all(outputs) else replace(observed, among=System.of(scenario).population_of(observed.names[0]))


def _read_survey(source: object, **reading: object) -> Cases:
    """Read a survey. Its rows are instants, so doubts about intervals do not apply, and they are never cumulative."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*`(interval|date_marks)`", InputWarning)
        return cases(source, **reading | {"cumulative": False})  # type: ignore[arg-type]


def _tested(section: Section, positives: Cases) -> np.ndarray:
    options = section.options
    source = options.data if section.data is None else section.data
    if isinstance(source, Cases):
        raise InputError(
            "fit.tested names a column, but the data have been read already. Give the file or the DataFrame."
        )
    tested = _read_survey(source, **options.reading | {"column": options.tested})
    if tested.labels != positives.labels:
        raise InputError(
            f"fit.tested = {options.tested!r} does not have the rows of {positives.column!r}. Fill in both."
        )
    for row in np.flatnonzero(~np.isnan(positives.count) & ~(positives.count <= tested.count))[:1]:
        raise InputError(
            f"At {positives.labels[row]}, {positives.column!r} has {positives.count[row]:g} positives, but "
            f"{options.tested!r} has {tested.count[row]:g} tested. Correct the row, or swap `column` and `tested`."
        )
    return tested.count


def _family(scenario: Scenario, options: FitOptions) -> Family:
    """Return the family that the option `likelihood` names or gives."""
    own = scenario.model.likelihoods
    chosen = Choice(*FAMILIES, *own, or_function=True).read(options.likelihood, "fit.likelihood")
    if options.tested is not None and chosen == "negative_binomial":  # That is only the default.
        chosen = "binomial"
    if (chosen == "binomial") != (options.tested is not None):
        raise InputError(
            f"fit.likelihood = {options.likelihood!r} and fit.tested = {options.tested!r}. A survey is binomial, and "
            "names the column of those tested. Give both, or neither."
        )
    chosen = own.get(chosen, chosen) if isinstance(chosen, str) else chosen
    if callable(chosen) and not options.is_stochastic:
        raise InputError(
            'fit.likelihood is a density of your own, which only a filter takes. Set process = "stochastic".'
        )
    if chosen == "least_squares" and options.is_stochastic:
        raise InputError(
            'fit.likelihood = "least_squares" has no density for one count, which a stochastic process needs. '
            'Use "negative_binomial" or "poisson".'
        )
    return OwnDensity(chosen) if callable(chosen) else FAMILIES[str(chosen)]


def _read(data: object, options: FitOptions, family: Family) -> Cases:
    source = options.data if data is None else data
    if source is None:
        raise InputError('fit.data is missing. Name a case file under [fit], as in data = "cases.csv".')
    read = _read_survey if family.name == "binomial" else cases
    series = source if isinstance(source, Cases) else read(source, **options.reading)  # type: ignore[arg-type]
    summary, known = series.summary(), series.count[~np.isnan(series.count)]
    if summary["repeated"]:
        raise InputError(
            f"fit.data repeats the time of {summary['repeated']} row(s), which would be counted twice. "
            'Set `repeats` to "first", "last" or "sum", or choose one series with `where`.'
        )
    if summary["negative"]:
        raise InputError(
            f"fit.data has {summary['negative']} negative count(s), the first at "
            f'{series.labels[np.argmax(series.count < 0)]}. Set `negative` to "missing", or correct them.'
        )
    if not len(known):
        raise InputError(f"Every count in {series.column!r} is missing. Choose another `column`, or set `empty`.")
    if family.name in ("poisson", "negative_binomial", "binomial") and np.any(np.abs(known - np.round(known)) > 1e-6):
        warn(
            f"{series.column!r} holds values that are not whole, but {family.name} is for counts. If they are "
            'rates or percentages, convert them to people, or use likelihood = "least_squares".'
        )
    return series


def _start(scenario: Scenario, options: FitOptions, first: float) -> float:
    """Return fit.start, or else a `start` that the scenario sets, or else the start of the `first` observation."""
    if options.start is not None:
        place, start = "fit.start", calendar_time(options.start, "fit.start")
    else:
        place, start = "start", first if scenario.start == default_start(scenario) else scenario.start
    if first < 0:
        raise InputError(
            f"The first observation starts at {first:.4g} years, before time 0. Leave it out with `first`, "
            'or set `date_marks` to "start".'
        )
    if start > first + TIE:
        raise InputError(
            f"{place} = {start:.10g}, the time of the initial state, is after the first observation starts, at "
            f"{first:.10g}. Remove {place}, or leave out the earlier rows with `first`."
        )
    if options.start is None and start < first - TIE:
        message = f"The initial state is at start = {start:.10g}, before the data begin at {first:.10g}."
        warn(f"{message} Set fit.start to the one you mean.")
    return start
