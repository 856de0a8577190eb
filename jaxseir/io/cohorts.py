"""The narrow bands that a scenario file's ages are divided into, for a model whose people age in cohorts."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from jaxseir.ages import Bands, PerBand, ages_in
from jaxseir.campaigns import NARROW, NARROW_UNTIL
from jaxseir.errors import InputError
from jaxseir.models.model import Model
from jaxseir.schedules import Given
from jaxseir.units import TIE, known_quantity, scalar, whole

COHORT_KEYS = ("cohorts_until", "cohorts_per_year")
MAX_BANDS = 200
#: The bands are narrow up to this age even if no campaign needs that yet.
_USUAL_CAMPAIGN_AGE = 5
#: A harm rises past childhood if it grows by this factor. The bands are then narrow until it does, or up to this age.
_RISE, _ADULT = 1.5, 15
#: The widths that are tried in turn, before and after that age, until the estimated error is below the aim.
_WIDTHS, _AIM = ((1 / 4, 1), (1 / 6, 1), (1 / 12, 2), (1 / 12, 5)), 0.015
#: The force of infection that is planned for, a year, if the file gives no R0.
_USUAL_FORCE = 0.15


def check_cohort_keys(model: Model, document: Mapping[str, Given]) -> None:
    """Refuse keys for cohorts that the model does not have, and cohorts that have no ages."""
    for key in COHORT_KEYS:
        if key in document and not (model.cohorts and "ages" in document):
            raise InputError(f'{key} goes with model = "programme" and ages = [...]. Remove it.')
    if model.cohorts and "ages" not in document and document.get("groups") is None:
        raise InputError(f"ages is missing: model {model.name!r} needs it. Give ages = [0, 1, 5, 15], or the like.")


def with_cohorts(given: Bands, model: Model, document: Mapping[str, Given]) -> Bands:
    """Divide the youngest bands into single cohorts, up to the last age at which anything is due.

    Unless the file says how far cohorts go, the ages of campaigns follow in narrow bands.
    """
    if model.cohorts is None or "ages" not in document:
        return given
    per_year = whole(document.get("cohorts_per_year", 12), "cohorts_per_year", 12, 96)
    if per_year % 12 or given.edges[0] > 0:
        raise InputError("ages must begin at 0, and cohorts_per_year must be 12 or a multiple of it. Mend that one.")
    parameters = document.get("parameters", {})
    asked = {name: parameters.get(name, model.parameters[name].default) for name in model.cohorts.age_parameters}
    asked["cohorts_until"] = document.get("cohorts_until", 0)
    until, name = max((scalar(age, "time", name), name) for name, age in asked.items())
    if until * per_year > MAX_BANDS:
        raise InputError(
            f"{name} = {until:.10g} years needs a band for each cohort up to that age, past the limit of {MAX_BANDS} "
            'bands. Bare numbers are years: write months as "15 months".'
        )
    # Two cohorts more, so that the last age has a band to arrive in, and a derivative on its later side.
    count = int(np.ceil(until * per_year - 1e-6)) + 2
    # An edge between two cohorts, or less than one after the last, would make a band that is narrower than the step.
    kept = [age for age in given.low if age > (count + 1) / per_year - TIE]
    kept += (np.arange(1, count + 1) / per_year).tolist()
    if "cohorts_until" not in document:
        oldest = np.clip(max(_campaign_ages(document), default=0), _USUAL_CAMPAIGN_AGE, NARROW_UNTIL)
        narrow = np.arange(1, oldest / NARROW + 0.5) * NARROW
        kept += [age for age in narrow if np.min(np.abs(np.subtract(kept, age))) > 1 / per_year - TIE]
    kept += [
        age
        for age in _observed_ages(document.get("fit", {}))
        if np.min(np.abs(np.subtract(kept, age))) > 1 / per_year - TIE
    ]
    return Bands((0.0, np.inf)).cut_at(kept)


def for_later_harm(bands: Bands, harms: list[PerBand], pyramid: tuple[Bands, PerBand], r0: Given) -> Bands:
    """Divide the bands until any harm that rises past childhood is close to that under continuous age.

    Each of the `harms` has a share for each year of age. The force of infection that is planned for is
    that without vaccination, the birth rate of the `pyramid` times `r0` - 1.
    """
    child = _USUAL_CAMPAIGN_AGE
    harms = [harm for harm in harms if harm[child:].max(initial=0) > _RISE * harm[1:child].max(initial=0)]
    if not harms:
        return bands
    from jaxseir.system.blur import Passage, excess, turnover_of

    births = turnover_of(*pyramid)
    step, force = bands.widths[0], _USUAL_FORCE if r0 is None else births * max(scalar(r0, "number", "R0") - 1, 0)
    onset = min(max(child + int(np.argmax(harm[child:] >= harm[child:].max() / 2)) for harm in harms), _ADULT)
    # Past its last change a harm is the same at all ages, so that a blur there does nothing.
    last = max(int(np.flatnonzero(np.abs(np.diff(harm)) > 1e-9 * harm.max())[-1]) + 1 for harm in harms)
    changes = [float(age) for harm in harms for age in 1 + np.flatnonzero(np.abs(np.diff(harm)) > harm.max() / 4)]

    def divided(narrow: float, wide: float) -> Bands:
        early = np.arange(np.ceil(bands.exact_until / narrow - TIE), onset / narrow + 0.5) * narrow
        ages = [*early, *np.arange(onset, last, wide), *changes, last]
        return bands.cut_at([age for age in ages if np.min(np.abs(bands.low - age)) > step - TIE])

    def error(finer: Bands) -> float:
        passage = Passage.through(finer, step, force, births)
        infections, years = passage.infections(), np.minimum(finer.low + TIE, len(harms[0]) - 1).astype(int)
        return max(abs(excess(infections * harm[years], passage.correction(infections))) for harm in harms)

    choices = [each for widths in _WIDTHS if len(each := divided(*widths)) <= MAX_BANDS]
    return next((each for each in choices if error(each) < _AIM), min(choices, key=error, default=bands))


def _observed_ages(fit: Given) -> Iterator[float]:
    """Yield the ages at which the group of any series begins or ends."""
    series = fit.get("series")
    for keys in (fit, *(series.values() if isinstance(series, Mapping) else ())):
        if isinstance(keys, Mapping) and (ages := ages_in(str(keys.get("group")))):
            yield from (age for age in ages if 0 < age < np.inf)


def _campaign_ages(section: Given) -> Iterator[float]:
    """Yield the ages that a file names for any campaign: its own, an option's, or one that a design may choose."""
    for key, value in section.items() if isinstance(section, Mapping) else ():
        if key == "until_age" or (key.endswith("ages") and ("coverage" in section or key.startswith("campaign"))):
            with contextlib.suppress(InputError):  # It is refused where its place is known.
                yield float(np.max(known_quantity(value, "time", key), initial=0))
        for part in value if key == "campaign" and isinstance(value, list) else [value]:
            yield from _campaign_ages(part)
