"""`fit` and `log_likelihood`."""

import contextlib
import os
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxseir.analyses.blocks.journal import open_journal
from jaxseir.analyses.blocks.store import digest, model_key, work_key
from jaxseir.analyses.fit.causes import check_solvable, with_solver_of_bounds
from jaxseir.analyses.fit.estimate import estimate
from jaxseir.analyses.fit.evidence import Evidence
from jaxseir.analyses.fit.filtering import of_one_filter
from jaxseir.analyses.fit.gathering import gathered
from jaxseir.analyses.fit.large import estimate_large
from jaxseir.analyses.fit.likelihood import of_site
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.priors import Priors
from jaxseir.analyses.fit.reporting import as_fit
from jaxseir.analyses.fit.result import Fit
from jaxseir.analyses.fit.runs import MOST_IN_LANES
from jaxseir.analyses.fit.series import Section, sections
from jaxseir.analyses.fit.space import Free
from jaxseir.analyses.fit.stochastic import estimate_stochastic
from jaxseir.arrays import Scalar, Value, traced
from jaxseir.errors import ComputationError, InputError, suggest
from jaxseir.readers.cases import CaseOptions, Cases
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import replaced
from jaxseir.scenario.paths import EACH_PLACE
from jaxseir.scenario.settings import Settings
from jaxseir.scenario.solvers import with_solver
from jaxseir.system.system import System
from jaxseir.tracing import untraceable
from jaxseir.xla import Describer

if TYPE_CHECKING:
    import pandas

    Data: TypeAlias = str | os.PathLike[str] | pandas.DataFrame | Cases

#: Progress is reported in so many parts. The last of them are kept for the band and the thresholds.
_PARTS, _LAST_PARTS = 1000, 150


@untraceable("log_likelihood")
@FitOptions.documents
def fit(
    scenario: Scenario,
    data: "Data | None" = None,
    *,
    free: Mapping[str, object] | None = None,
    observe: str | Sequence[str] | None = None,
    likelihood: str | Callable[..., Value] | None = None,
    progress: Callable[[int, int], None] | None = None,
    improved: Callable[[float], None] | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    **options: object,
) -> Fit:
    """Estimate values of a scenario from one or more series of counts, with 95% intervals.

    The estimates maximise the likelihood, or the posterior density if there are priors. The search runs from many
    starting points within the bounds in `free`. Read the result's `notes` before quoting any estimate: they say which
    values the data cannot identify, and where the model does not describe the data.

    Args:
        scenario: The model, the values that stay fixed, and a first guess at those that are to be estimated.
        progress: A function that is called with the work that is done and its total.
        improved: A function that a deterministic fit calls with each log-likelihood that is the best so far.
        checkpoints: A folder in which the work of the fit is kept, every few seconds. After an interruption, the same
            call goes on from there.
        **options: Any of the options below, and any option of `jaxseir.cases` for reading the data.

    Returns:
        The fit. Its `estimates` and `intervals` are dicts by PATH, and its `scenario` has the estimates filled in. Its
            `summary()` adds r0, the critical coverage and diagnostics, and its `to_xarray()` gives the data beside the
            fitted curve. Pass the fit as `draws` to `project`, `threshold_draws`, `compare`, `risk` or `design` to
            carry its uncertainty forward.

    Raises:
        InputError: The data cannot be read, an option is not valid, nothing is free, or the call is made under `jit`,
            `vmap` or `grad`.
        ComputationError: The model could not be solved within the bounds.
    """
    asked = _asked(scenario, data, options | {"free": free, "observe": observe, "likelihood": likelihood})
    checked = FitOptions.read(asked)
    _check_together(checked)
    scenario = with_solver(scenario, checked.solver)
    recorded = replaced(scenario, settings=Settings(dict(scenario.settings) | {"fit": _for_a_file(asked)}))
    series, checked = _series(scenario, asked, data, checked)
    evidence = gathered(recorded, series, checked, frees=True)
    evidence = evidence if checked.is_stochastic else with_solver_of_bounds(evidence)
    profile = _profiled(evidence, checked.profile)
    priors = Priors.of(evidence.space, checked.priors)
    check_solvable(evidence, stochastic=checked.is_stochastic)

    def report(share: float) -> None:
        if progress is not None:
            progress(round(share * (_PARTS - _LAST_PARTS)), _PARTS)

    # Much of a box overflows, and such points count as unsolved.
    with open_journal(checkpoints, "fit", lambda: _key(evidence, asked)) as journal, np.errstate(all="ignore"):
        heard = None if improved is None or checked.is_stochastic else _telling_of_best(evidence, improved)
        if checked.is_stochastic:
            findings = estimate_stochastic(evidence, checked, profile, journal, report)
        elif evidence.space.is_large:
            findings = estimate_large(Objective(evidence, journal, heard), checked, journal, report)
        else:
            findings = estimate(Objective(evidence, journal, heard), checked, priors, profile, journal, report)
        found = as_fit(evidence, checked, findings)
    if progress is not None:
        progress(_PARTS, _PARTS)
    return found


def log_likelihood(
    scenario: Scenario,
    data: "Data | None" = None,
    *,
    reporting: object = None,
    dispersion: object = None,
    observe: str | Sequence[str] | None = None,
    likelihood: str | Callable[..., Value] | None = None,
    particles: int | None = None,
    seed: int | None = None,
    **options: object,
) -> Scalar:
    """Return the log-likelihood of the data under a scenario, without fitting anything.

    It includes all constant terms. Under least squares it is the log-likelihood of normal errors whose variance is the
    mean squared residual. The function is pure, so it works under `jit`, `vmap` and `grad` in the scenario's values,
    `reporting` and `dispersion`. An argument that is left out is taken from the scenario's `[fit]` section.

    For a stochastic process it is the estimate of one particle filter. Each `seed` gives another estimate, and the
    spread between them is the Monte Carlo error. That estimate has no gradient.

    Args:
        scenario: The model and the values at which the likelihood is evaluated.
        data: The counts: the name of a case file, a DataFrame, or what `jaxseir.cases` returned.
        reporting: The share of the observed quantity that is reported. By default it is 1.
        dispersion: The negative binomial's k, for which the variance is mean + mean² / k. That likelihood needs it.
        observe: The flow or the compartment that the data count, as in `fit`.
        likelihood: The distribution of each count about its mean, as in `fit`.
        particles: The number of particles in the filter. Giving it makes the process stochastic.
        seed: The seed of the particle filter.
        **options: Any other option of `fit` or of `jaxseir.cases`.

    Returns:
        The log-likelihood. It is minus infinity if the model cannot be solved at these values.

    Raises:
        InputError: The data cannot be read, an option is not valid, a negative binomial has no `dispersion`, or the
            gradient of a particle filter is asked for.
    """
    call = {
        "observe": observe,
        "likelihood": likelihood,
        "particles": particles,
        "seed": None if traced(seed) else seed,
    }
    if particles is not None and options.setdefault("process", "stochastic") != "stochastic":
        raise InputError(f"particles is given, but process = {options['process']!r}. Leave out one of them.")
    asked = _asked(scenario, data, options | call)
    asked |= {key: value for key, value in (("reporting", reporting), ("dispersion", dispersion)) if value is not None}
    checked = FitOptions.read(asked)
    scenario = with_solver(scenario, checked.solver)
    evidence = gathered(scenario, *_series(scenario, asked, data, checked), frees=False)
    if checked.is_stochastic:
        return of_one_filter(evidence, checked.particles, seed if seed is not None and traced(seed) else checked.seed)
    first, *others = (of_site(site, evidence.fixed) for site in evidence.sites)
    return sum(others, first)


def _asked(scenario: Scenario, data: object, call: dict[str, object]) -> dict[str, object]:
    """Return [fit] as it would stand in a file that asks for the same."""
    FitOptions.check_keys(call)
    asked = FitOptions.asked(
        scenario, {key: v if key in ("optimiser", "solver") else _plain(v) for key, v in call.items()}
    )
    if isinstance(data, str | os.PathLike):
        asked["data"] = os.path.abspath(data)
    elif data is not None:
        asked.pop("data", None)
    if isinstance(data, Cases) and (late := [key for key in call if key in CaseOptions.model_fields and call[key]]):
        raise InputError(f"{late[0]} is given, but the data have been read already. Pass it to jaxseir.cases.")
    return asked


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    is_table = hasattr(value, "columns")
    return np.asarray(value).tolist() if hasattr(value, "__array__") and not is_table and not traced(value) else value


def _for_a_file(section: Mapping[str, object]) -> dict[str, object]:
    """Leave out what a scenario file could not hold, such as a DataFrame or a function."""
    kept = {
        key: os.path.abspath(value) if key == "data" and isinstance(value, str | os.PathLike) else value
        for key, value in section.items()
    }
    objects = [
        key for key in ("data", "optimiser", "likelihood", "solver") if not isinstance(kept.get(key), str | Mapping)
    ]
    if isinstance(series := kept.get("series"), Mapping):
        kept["series"] = {name: _for_a_file(own) if isinstance(own, Mapping) else own for name, own in series.items()}
    return {key: value for key, value in kept.items() if key not in objects}


def _series(
    scenario: Scenario, asked: Mapping[str, object], data: object, options: FitOptions
) -> tuple[list[Section], FitOptions]:
    found = sections(scenario, asked, data, options)
    if not (scenario.places or EACH_PLACE in str(options.free) or any(each.options.by for each in found)):
        return found, options
    from jaxseir.analyses.fit.places import with_places

    return with_places(scenario, found, options)


def _check_together(options: FitOptions) -> None:
    """Refuse options that are each valid, but of which one would have no effect."""
    if options.priors and not options.samples_posterior:
        raise InputError(
            "fit.priors are given, but fit.posterior is false, and only a posterior has priors. Remove one."
        )
    if options.is_stochastic and (options.samples_posterior or options.widen):
        raise InputError(
            f"fit.{'widen' if options.widen else 'priors' if options.priors else 'posterior'} is for a deterministic "
            "process. A stochastic one needs no widening, and has no gradient for the sampler. Remove one of the two."
        )
    if options.profile and options.samples_posterior:
        raise InputError("fit.profile and a posterior each give the intervals. Ask for one of them.")


def _key(evidence: Evidence, asked: Mapping[str, object]) -> str:
    """Return a digest of everything that a fit's numbers depend on."""
    rows = {name: evidence.joined(name) for name in ("start", "end", "count")} | {"tested": evidence.counts.tested}
    sites = [work_key(site.scenario, model_key(System.of(site.scenario)), rows) for site in evidence.sites]
    # An optimiser or a function prints only its address. Nothing says what a user's own computes, so it matches no key.
    describe = Describer()
    options = {key: describe(v) if callable(v) or hasattr(v, "init") else v for key, v in asked.items()}
    return digest(sites, options, describe.complete or uuid.uuid4())


def _profiled(evidence: Evidence, profile: bool | str | list[str]) -> list[int]:
    """Return the coordinates that the option `profile` names."""
    space, scenario = evidence.space, evidence.scenario
    if isinstance(profile, bool):
        return list(range(space.size)) if profile else []

    def names(wanted: str, free: Free, name: str) -> bool:
        if free.owner or free.observes:
            return wanted in (free.key, name)
        try:
            return resolve(scenario, wanted).overlaps(resolve(scenario, name))
        except InputError:
            return False

    chosen: set[int] = set()
    for path in [profile] if isinstance(profile, str) else profile:
        if not (own := [i for i, pair in enumerate(zip(space.each, space.names, strict=True)) if names(path, *pair)]):
            raise InputError(
                f"fit.profile names {path!r}, which is not free. {suggest(path, [f.key for f in space.free])}"
            )
        chosen.update(own)
    return sorted(chosen)


def _telling_of_best(evidence: Evidence, improved: Callable[[float], None]) -> Callable[[float], None]:
    """Return a function that hears log-likelihoods, and passes on each that is the best so far.

    A large model's search takes long to compile, so its first guess is scored at once by itself.
    """
    best = -np.inf

    def heard(value: float) -> None:
        nonlocal best
        if value > best:
            improved(best := value)

    if System.of(evidence.scenario).size > MOST_IN_LANES and len(evidence.sites) == 1:
        site, values = evidence.sites[0], evidence.space.values(evidence.guess())
        with contextlib.suppress(InputError, ComputationError), warnings.catch_warnings(action="ignore"):
            observation = {k: np.asarray(v) for k, v in evidence.space.observation(values, evidence.fixed).items()}
            heard(float(of_site(site._replace(scenario=site.begun(values)), observation)))

    return heard
