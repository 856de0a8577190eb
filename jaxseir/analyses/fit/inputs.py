"""From a case file to the rows that a fit sees."""

import warnings

import numpy as np

from jaxseir.analyses.fit.families import FAMILIES, Family, OwnDensity
from jaxseir.analyses.fit.observations import Observations, observed_in
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.dates import undated
from jaxseir.errors import InputError, InputWarning
from jaxseir.options import Choice
from jaxseir.readers.cases import Cases, cases
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import check_campaigns
from jaxseir.scenario.checks import check_tables
from jaxseir.scenario.scenario import default_start, replaced
from jaxseir.solve.process import check_process
from jaxseir.units import TIE, scalar

MAX_ROWS = 20_000
MAX_YEARS = 300


def prepare(scenario: Scenario, data: object, options: FitOptions) -> tuple[Scenario, Observations]:
    """Read the data. Return the scenario, starting where the fit does, and the rows."""
    observed, family = observed_in(scenario, options.observe, options.group), family_of(scenario, options)
    series = _read(data, options, family)
    if series.cumulative and not observed.incidence:
        raise InputError(
            f"{series.column!r} was read as running totals, but fit.observe = {options.observe!r} is a compartment. "
            "Observe the flow that the totals add up, or set `cumulative` to false."
        )
    start, end = (series.start, series.end) if observed.incidence else (series.time, series.time)
    scenario = replaced(scenario, start=_start(scenario, options, float(start[0])))
    check_campaigns(scenario)
    if len(series) > MAX_ROWS or end[-1] - scenario.start > MAX_YEARS:
        raise InputError(
            f"fit.data has {len(series):,} rows, ending {end[-1] - scenario.start:.4g} years after the start at "
            f"{scenario.start:g}: past the limit of {MAX_ROWS:,} rows and {MAX_YEARS} years. Set `first` and `last`, "
            "or check `time_unit` and `start`."
        )
    check_tables(scenario, float(end[-1] - scenario.start))
    if options.by_chance:
        check_process(scenario, float(end[-1] - scenario.start), observed.names)
    held_out = np.zeros(len(series), bool)
    if options.holdout is not None:
        holdout = scalar(options.holdout, "time", "fit.holdout")
        # A row goes by its middle, and a reading by the time since the one before, so rounding moves none.
        middle = (start + end) / 2 if observed.incidence else (end + np.append(end[0], end[:-1])) / 2
        held_out = (middle > end[-1] - holdout) & (holdout > 0)
        known = ~np.isnan(series.count)
        if holdout and not (known[held_out].any() and known[~held_out].any()):
            raise InputError(
                f"fit.holdout = {options.holdout!r} leaves no counts to forecast, or none to fit: the data span "
                f'{end[-1] - start[0]:.4g} years. Give a time within that, such as "2 years" or "10 days".'
            )
    return scenario, Observations(
        observed, family, start, end, series.count, held_out, series.labels, series.column, series.calendar
    )


def family_of(scenario: Scenario, options: FitOptions) -> Family:
    """Return the family that the option `likelihood` names or gives."""
    own = scenario.model.likelihoods
    chosen = Choice(*FAMILIES, *own, or_function=True).read(options.likelihood, "fit.likelihood")
    chosen = own.get(chosen, chosen) if isinstance(chosen, str) else chosen
    if callable(chosen) and not options.by_chance:
        raise InputError(
            'fit.likelihood is a density of your own, which only a filter takes. Set process = "stochastic".'
        )
    if chosen == "least_squares" and options.by_chance:
        raise InputError(
            'fit.likelihood = "least_squares" has no density for one count, which a stochastic process needs. '
            'Use "negative_binomial" or "poisson".'
        )
    return OwnDensity(chosen) if callable(chosen) else FAMILIES[str(chosen)]


def _read(data: object, options: FitOptions, family: Family) -> Cases:
    source = options.data if data is None else data
    if source is None:
        raise InputError('fit.data is missing. Name a case file under [fit], as in data = "cases.csv".')
    series = source if isinstance(source, Cases) else cases(source, **options.reading)  # type: ignore[arg-type]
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
    if family.name in ("poisson", "negative_binomial") and np.any(np.abs(known - np.round(known)) > 1e-6):
        warnings.warn(
            f"{series.column!r} holds values that are not whole, but {family.name} is for counts. If they are "
            'rates or percentages, convert them to people, or use likelihood = "least_squares".',
            InputWarning,
            stacklevel=4,
        )
    return series


def _start(scenario: Scenario, options: FitOptions, first: float) -> float:
    """Return fit.start, or else a `start` that the scenario sets, or else the start of the `first` observation."""
    if options.start is not None:
        place, start = "fit.start", scalar(undated(options.start), "time", "fit.start")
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
        warnings.warn(f"{message} Set fit.start to the one you mean.", InputWarning, stacklevel=4)
    return start
