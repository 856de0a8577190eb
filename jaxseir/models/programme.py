"""The model of an immunisation programme, in age bands.

Children are born in monthly cohorts, and everyone grows a month older at once. So each child in a band that is one
month wide has exactly the same age, and a dose at 9 months is given at 9 months. A wider band passes on a share of its
people each month, and so is left after the right time only on average.

The compartments are M, protected by maternal antibodies; S, susceptible and without a routine dose; F, susceptible
after a dose that failed or has waned; U, susceptible and out of reach of any dose; E and I, the infected; V, protected
by a dose; and R, immune for life after infection.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.ages import Bands
from jaxseir.arrays import PerGroup, Value
from jaxseir.errors import InputError, warn
from jaxseir.models.cohorts import Cohorts, Earlier, Past
from jaxseir.models.flows import Flow, Values
from jaxseir.models.model import Model, proved
from jaxseir.models.parameters import Parameter, described
from jaxseir.models.transfers import ROUTINE_DOSES, Transfer
from jaxseir.units import TIE
from jaxseir.xla import times_vector

_ROUNDING = 1e-12
#: The parameters that belong to the programme as a whole, and not to each band.
_SINGLE = {
    "born_protected": Parameter("fraction", 1),
    "maternal_period": Parameter("time", 0.5),
    "dose1_age": Parameter("time", 0.75),
    "dose1_coverage": Parameter("fraction", 0),
    "dose1_efficacy": Parameter("fraction", 1),
    "dose2_age": Parameter("time", 1.25),
    "dose2_coverage": Parameter("fraction", 0),
    "dose2_efficacy": Parameter("fraction", 1),
    "unreached": Parameter("fraction", 0),
}


@proved
def _flows(y: Values, p: Values) -> dict[str, Flow]:
    sizes = sum(y.values())
    per_head = 1 / jnp.sum(sizes)
    # Row i of the matrix is infected by column j. Visitors have the ages of the population.
    shed = p.beta * (y.I + p.imports * sizes * per_head)
    force = times_vector(p.contact_matrix, shed) * per_head
    ending = y.I * (1 / p.infectious_period)
    return {
        "infection": Flow("S", "E", force * y.S),
        "infection_after_dose": Flow("F", "E", force * y.F),
        "infection_unreached": Flow("U", "E", force * y.U),
        "onset": Flow("E", "I", y.E * (1 / p.latent_period)),
        "recovery": Flow("I", "R", (1 - p.fatality) * ending),
        "disease_death": Flow("I", None, p.fatality * ending),
        "waning": Flow("V", "F", p.waning_rate * y.V),
        **{f"death_{name}": Flow(name, None, p.death_rate * y[name]) for name in y},
        **{f"immigration_{name}": Flow(None, name, p.immigration_rate * y[name], infection=False) for name in y},
    }


@dataclass(frozen=True)
class _Childhood(Cohorts):
    """Everyone ages, a cohort is born, and then those who have just reached an age get what is due at it."""

    transfers = (
        Transfer("ageing", "age", "S"),
        Transfer("birth", "birth", "S", "M"),
        Transfer("end_of_protection", "move", "M", "U"),
        Transfer("end_of_protection", "move", "M", "S"),
        Transfer(ROUTINE_DOSES, "count", "S"),
        Transfer("dose1_vaccination", "move", "S", "V", doses=True),
        Transfer("dose1_failure", "move", "S", "F"),
        Transfer("dose2_vaccination", "move", "F", "V", doses=True),
    )
    age_parameters = ("maternal_period", "dose1_age", "dose2_age")
    parameters = (*_SINGLE, "birth_rate")
    vaccination = tuple(name for name in _SINGLE if name.startswith(("dose", "unreached")))
    routine = ("dose1", "F")
    #: The shares who still have maternal antibodies, who were out of reach once those ended, and who had each dose.
    at_birth: ClassVar = {"protected": 1.0, "unreached": 0.0, "dose1": 0.0, "dose2": 0.0}

    def shares(self, bands: Bands, earlier: Earlier, past: Past) -> list[PerGroup]:
        p, step = Values({name: earlier(name, 0.0) for name in self.parameters}), bands.widths[0]
        first, second = self._doses(bands, earlier, past)
        return [
            jnp.asarray(step / bands.widths),
            jnp.expm1(p.birth_rate * step),  # This balances an equal rate of death exactly.
            *_in_turn(_newly(1 - _protected(bands, earlier)), p.unreached),
            first.now + second.now,
            *_in_turn(_part(first.now, first.eligible - first.before, 0.0), p.dose1_efficacy),
            _part(p.dose2_efficacy * second.now, second.eligible - p.dose2_efficacy * second.before, 0.0),
        ]

    def recorded(self, bands: Bands, earlier: Earlier, past: Past) -> dict[str, PerGroup]:
        first, second = self._doses(bands, earlier, past)
        protected, share = jnp.minimum(past.shares["protected"], _protected(bands, earlier)), earlier("unreached", 0.0)
        return {
            "protected": protected,
            "unreached": jnp.asarray(self.unreached(share, past) - protected * share),
            "dose1": first.before + first.now,
            "dose2": second.before + second.now,
        }

    def unreached(self, share: Value, past: Past) -> Value:
        return past.shares["unreached"] + past.shares["protected"] * share

    def _doses(self, bands: Bands, earlier: Earlier, past: Past) -> tuple["_Dose", "_Dose"]:
        first = _Dose.of("dose1", bands, earlier, past, 1 - self.unreached(earlier("unreached", 0.0), past))
        return first, _Dose.of("dose2", bands, earlier, past, first.before + first.now)

    def check(self, bands: Bands, values: Mapping[str, Value]) -> None:
        p, step = Values(values), bands.widths[0]
        for name in _SINGLE:
            if np.ndim(p[name]):
                raise InputError(f"{name} holds a value for each band. Give one number.")
        exact_until = bands.exact_until
        for name, share in zip(
            self.age_parameters, ("born_protected", "dose1_coverage", "dose2_coverage"), strict=True
        ):
            if p[share] > 0 and p[name] > exact_until - step + TIE:
                raise InputError(
                    f"{name} = {12 * p[name]:.4g} months, but the bands keep exact ages only up to "
                    f"{12 * (exact_until - step):.4g} months. Set cohorts_until to that age or more, beside ages."
                )
        protected_until = np.ceil(p.maternal_period / step - 1e-6) * step
        if p.dose1_coverage * p.born_protected > 0 and p.dose1_age < protected_until - TIE:
            raise InputError(
                f"dose1_age = {12 * p.dose1_age:.4g} months is within maternal_period, and the model gives no dose to "
                f"a protected infant. Shorten maternal_period to {12 * (p.dose1_age + TIE) // 1:g} months or less."
            )
        if p.dose2_coverage > 0 and p.dose2_age < p.dose1_age + step - TIE:
            raise InputError(f"dose2_age = {12 * p.dose2_age:.4g} months. Give at least a month more than dose1_age.")
        if p.dose1_coverage > 1 - p.unreached + 1e-12:
            raise InputError(
                f"dose1_coverage = {p.dose1_coverage:.6g}, but unreached = {p.unreached:.6g} of children get no dose "
                "at all. Coverage is a share of all children: lower one of the two."
            )
        if p.dose2_coverage > p.dose1_coverage + 1e-12:
            warn("dose2_coverage is above dose1_coverage, but only children who had the first dose get the second.")


class _Dose(NamedTuple):
    """A routine dose: the shares of each band who are `eligible`, had it `before` this step, and get it `now`."""

    eligible: Value
    before: PerGroup
    now: PerGroup

    @classmethod
    def of(cls, name: str, bands: Bands, earlier: Earlier, past: Past, eligible: Value) -> "_Dose":
        """Follow each band's cohort from the record until now.

        A cohort gets the dose in the two steps on either side of its age, at the coverage of those times. Nobody gets
        it twice: if the age has been raised, a cohort that had it earlier is only brought up to the coverage.
        """
        due = jnp.asarray(bands.share_from(earlier(f"{name}_age", 0.0)))
        band, before, now = jnp.argmax(due > 0), jnp.asarray(past.shares[name]), jnp.zeros(())
        for later, part in ((0.0, due[band]), (bands.widths[0], 1 - due[band])):
            years_ago = bands.low - jnp.asarray(bands.low)[band] - later
            coverage = earlier(f"{name}_coverage", years_ago)
            coverage = jnp.where(coverage > eligible, eligible, coverage)
            lacking = jnp.maximum(coverage - before - now, 0)
            given = jnp.where(part * coverage > lacking + _ROUNDING, lacking, part * coverage)
            before = before + jnp.where((years_ago > TIE) & (years_ago < past.years - TIE), given, 0)
            now = now + jnp.where(jnp.abs(years_ago) <= TIE, given, 0)
        return cls(eligible, before, now)


def _protected(bands: Bands, earlier: Earlier) -> Value:
    """Return the share of each band that still has maternal antibodies."""
    return earlier("born_protected", 0.0) * (1 - bands.share_from(earlier("maternal_period", 0.0)))


def _part(share: Value, within: Value, otherwise: float) -> PerGroup:
    """Turn a `share` of everyone into a share of a subgroup, whose own share is `within`, unless that is empty."""
    filled = within > _ROUNDING
    return jnp.where(filled, share / jnp.where(filled, within, 1.0), otherwise)


def _newly(so_far: Value) -> PerGroup:
    """Turn the cumulative share who have had some event by each band into the chance of it on entering that band."""
    before = jnp.concatenate([jnp.zeros(1), so_far[:-1]])
    return _part(so_far - before, 1 - before, 1.0)


def _in_turn(leaving: PerGroup, first: Value) -> tuple[PerGroup, PerGroup]:
    """Split those `leaving` between two transfers, the second of which acts on whoever the `first` share has left."""
    left = 1 - leaving * first
    return leaving * first, leaving * (1 - first) / jnp.where(left > 0, left, 1.0)


programme = Model(
    _flows,
    compartments="MSFUEIVR",
    infected="EI",
    susceptible=("S", "F", "U"),
    immune="R",
    parameters=described(
        {
            "beta": Parameter("rate"),
            "latent_period": Parameter("time"),
            "infectious_period": Parameter("time"),
            "contact_matrix": Parameter("number", matrix=True),
            "imports": Parameter("people", 0, imports=True),
            "fatality": Parameter("fraction", 0),
            "waning_rate": Parameter("rate", 0),
            **_SINGLE,
            "birth_rate": Parameter("rate"),
            "death_rate": Parameter("rate", "birth_rate"),
            "immigration_rate": Parameter("rate", 0),
        },
        demography=100,
    ),  # A month's deaths all come before its births, which needs a lower limit.
    grouped=True,
    campaigns={"S": "V", "F": "V"},
    unreached="unreached",
    cohorts=_Childhood(),
    name="programme",
)
"""The model of an immunisation programme, with age bands, maternal antibodies, two routine doses and campaigns.

Children are born in monthly cohorts, so each dose is given at its exact age. People are protected by maternal
antibodies (M), susceptible without a routine dose (S), susceptible after a dose that failed or waned (F), susceptible
and out of reach of any dose (U), latent (E), infectious (I), protected by a dose (V), or immune after infection (R).
"""
