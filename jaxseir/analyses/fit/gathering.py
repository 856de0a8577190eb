"""From the sections of a fit to its `Evidence`: the sites, the observation process and the free values."""

from collections.abc import Mapping

import numpy as np

from jaxseir.analyses.fit.evidence import Evidence, Site
from jaxseir.analyses.fit.inputs import at_site, observations
from jaxseir.analyses.fit.observations import Observations
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.series import Section
from jaxseir.analyses.fit.space import MAX_FREE, MOST_WITH_INTERVALS, OBSERVATION, Free, Space
from jaxseir.analyses.origin import assumed, held
from jaxseir.arrays import Value, traced
from jaxseir.errors import InputError, warn, within
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.data import without_history
from jaxseir.units import quantity, scalar
from jaxseir.words import listed

#: The bounds of a dispersion that is neither given nor freed.
DISPERSION = [0.01, 10_000]


def gathered(scenario: Scenario, sections: list[Section], options: FitOptions, *, frees: bool) -> Evidence:
    """Read every series. Nothing is free unless `frees` is true, as it is for `fit` and not for `log_likelihood`."""
    by_name, scenarios = {section.name: section for section in sections}, {}
    for name in dict.fromkeys(section.site for section in sections):
        with within(f"fit.series.{name}.set"):
            scenarios[name] = assumed(scenario, by_name[name].changes) if name else scenario
    series = {section.name: observations(scenarios[section.site], section) for section in sections}
    space = _space(scenario, sections, scenarios, series, options) if frees else Space(())
    sites = []
    for name, own in scenarios.items():
        begun, found = at_site(own, [series[section.name] for section in sections if section.site == name], options)
        part, columns = space.part(lambda free: _applies(free, begun, by_name[name] if name else None))  # noqa: B023
        kept = tuple((path, float(number)) for path, number in held(begun, part.paths).items())
        site = Site(name, begun, tuple(found), Space(tuple(f._replace(owner="") for f in part.free), kept), columns)
        if options.is_stochastic and (paths := site.paths_in_history):
            warn(
                f"A stochastic fit keeps the initial state of the first guess, though it depends on {listed(paths)}. "
                "Free the initial compartments too, or fit again from the estimates."
            )
        sites.append(
            site._replace(scenario=without_history(begun), is_stochastic=True) if options.is_stochastic else site
        )
    evidence = Evidence(scenario, tuple(sites), space, _fixed(sections, series, options, needed=not frees))
    if frees:
        _check(evidence, options)
    return evidence


def _space(
    scenario: Scenario,
    sections: list[Section],
    scenarios: Mapping[str, Scenario],
    series: Mapping[str, Observations],
    options: FitOptions,
) -> Space:
    """Return all that is free, with each dispersion among it that a family needs and that is not given."""
    bounds = {"": dict(options.free)} | {section.name: section.free for section in sections if section.name}
    if not any(bounds.values()):
        raise InputError('Nothing is free to fit. Add PATH = [low, high] under [fit.free], as in "beta" = [100, 3000].')
    dispersed = {data.dispersion for data in series.values() if data.family.name in ("negative_binomial", "own")}
    for section in sections:
        data, owner = series[section.name], section.name * (series[section.name].dispersion != "dispersion")
        given = section.given.get("dispersion") if owner else options.dispersion
        if data.family.name == "negative_binomial" and given is None:
            bounds[owner].setdefault("dispersion", DISPERSION)
        if f"{owner}.dispersion".lstrip(".") not in dispersed and bounds[owner].pop("dispersion", None) is not None:
            warn(f"{data.family.name} has no dispersion, so it is not fitted.")
    if not any(bounds.values()):
        raise InputError("Nothing else is free to fit. Add PATH = [low, high] under [fit.free].")
    spaces = (Space.of(scenarios.get(owner, scenario), own, owner) for owner, own in bounds.items())
    space = Space(tuple(free for each in spaces for free in each.free))
    if space.size > MAX_FREE:
        raise InputError(f"fit.free holds {space.size} values, past the limit of {MAX_FREE}. Free fewer.")
    if space.is_large and (options.is_stochastic or options.samples_posterior or options.profile or options.widen):
        raise InputError(
            f"fit.free holds {space.size} values, past the limit of {MOST_WITH_INTERVALS} for a stochastic process, a "
            "posterior, a profile or a widening. Free fewer, or leave those out."
        )
    return space


def _applies(free: Free, scenario: Scenario, section: Section | None) -> bool:
    """Return whether a site takes a free value: one of its own, or a shared one that it neither sets nor frees."""
    if free.observes or free.owner or section is None:
        return not free.observes and free.owner == (section.name if section else "")
    own = [text for text in (*section.changes, *section.free) if text not in (*OBSERVATION, "campaign")]
    shared = resolve(scenario, free.path)
    for path in (resolve(scenario, text) for text in own):
        if path.overlaps(shared) and path != shared:
            raise InputError(
                f"{section.place} has its own {path.text}, but all series share {free.path}, which overlaps it. "
                "Name the same PATH in both, or only parts that differ."
            )
    return shared not in [resolve(scenario, text) for text in own]


def _fixed(
    sections: list[Section], series: Mapping[str, Observations], options: FitOptions, *, needed: bool
) -> dict[str, Value]:
    """Return each reporting and dispersion as it is given, or else 1. A dispersion that is `needed` must be given."""
    fixed = {}
    for section in sections:
        data = series[section.name]
        for name, key in zip(OBSERVATION, (data.reporting, data.dispersion), strict=True):
            if key is None:
                continue
            given, place = (getattr(options, name), "fit") if key == name else (section.given.get(name), section.place)
            if given is None and needed and name == "dispersion" and data.family.name == "negative_binomial":
                raise InputError(f"negative_binomial needs a dispersion. Pass dispersion=, or set it under [{place}].")
            if not traced(given):
                fixed[key] = np.asarray(
                    scalar(1 if given is None else given, OBSERVATION[name], f"{place}.{name}", positive=True)
                )
            elif (value := quantity(given, OBSERVATION[name], name)).ndim:
                raise InputError(f"{name} has the shape {value.shape}. Give one number, and vmap over many.")
            else:
                fixed[key] = value  # type: ignore[assignment]
    return fixed  # type: ignore[return-value]


def _check(evidence: Evidence, options: FitOptions) -> None:
    """Refuse a fit that could not tell anything about one of its free values."""
    space, counts = evidence.space, evidence.counts
    if len(counts.y) <= space.size and (not space.is_large or counts.family.name == "least_squares"):
        raise InputError(
            f"fit.data has {len(counts.y)} counts to fit, for {space.size} free values. Give more rows, or free fewer."
        )
    if not counts.y.any():
        raise InputError(
            f"Every count in {evidence.series[0].column!r} is 0, so there is nothing to fit. Choose other rows."
        )
    used = {column for site in evidence.sites for column in site.columns}
    for column, free in enumerate(space.each):
        if not (free.key in evidence.fixed if free.observes else column in used):
            raise InputError(f"fit.free names {free.key}, but every series has its own or needs none. Remove it.")
    for site in evidence.sites:
        paths = [resolve(site.scenario, text) for text in site.space.paths]
        for path in paths:
            if path.is_chance and not options.is_stochastic:
                raise InputError(f'fit.free."{path.text}" has no effect without chance. Set process = "stochastic".')
            if path.moves_jumps and options.is_stochastic:
                raise InputError(
                    f'fit.free."{path.text}" moves a date, which the particles of a stochastic fit must share. Fit at '
                    "each of its values in turn."
                )
        model = site.scenario.model
        sources = [f"initial.{name}" for name in model.infected] + model.import_parameters
        if any(path.overlaps(resolve(site.scenario, source)) for path in paths for source in sources):
            continue
        if all(isinstance(value := site.scenario.get(path), np.ndarray) and not value.any() for path in sources):
            raise InputError(f"Nobody is ever infected: {', '.join(sources)} are all 0. Raise one, or free it.")
