"""What is believed of the free values before the data are seen."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxseir.analyses.fit.space import Free, Space
from jaxseir.arrays import ArrayT
from jaxseir.errors import InputError, suggest
from jaxseir.numerics.descent import Points
from jaxseir.numerics.least_squares import Quadratic
from jaxseir.scenario.paths import flattened
from jaxseir.units import scalar

#: The keys of each kind of distribution.
KINDS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd_log"),
    "gamma": ("mean", "sd"),
    "beta": ("mean", "sd"),
    "uniform": (),
    "log_uniform": (),
}
_STEP, _TINY = 1e-5, 1e-12


class Priors(NamedTuple):
    """Each coordinate's log density, up to a constant, as the weights of the terms that any of the `KINDS` has.

    Each array is over the coordinates, and x is the value. Without a prior, a coordinate is even within its bounds.

    Attributes:
        centre, precision: Of a normal distribution of x.
        log_centre, log_precision: Of a normal distribution of log x.
        power: The weight of log x.
        complement: The weight of log(1 - x).
        rate: The weight of -x.
        stretch: The slope of log(dx/du), which turns a density of x into one of the coordinate u.
    """

    centre: np.ndarray
    precision: np.ndarray
    log_centre: np.ndarray
    log_precision: np.ndarray
    power: np.ndarray
    complement: np.ndarray
    rate: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, space: Space, given: Mapping[str, object]) -> "Priors":
        """Read [fit.priors]. A prior for a list applies to each of its values."""
        weights, keys = {name: np.zeros(space.size) for name in cls._fields}, [free.key for free in space.free]
        for key, spec in flattened(given, kinds=True):
            chosen = [i for i, free in enumerate(space.each) if key in (free.key, space.names[i])]
            if not chosen and key.rpartition(".")[0] in keys:
                raise InputError(f'fit.priors."{key.rpartition(".")[0]}" has no kind. Choose from: {", ".join(KINDS)}.')
            if not chosen:
                raise InputError(f"fit.priors names {key!r}, which is not free. {suggest(key, keys)}")
            for name, weight in _terms(space.each[chosen[0]], spec, f'fit.priors."{key}"').items():
                weights[name][chosen] = weight
        return cls(**weights)

    def each(self, space: Space, u: ArrayT, xp: ModuleType = np) -> ArrayT:
        """Return the log density of each coordinate."""
        x = space.values(u, xp)
        log = xp.log(xp.maximum(x, _TINY**2))
        normals = self.precision * (x - self.centre) ** 2 + self.log_precision * (log - self.log_centre) ** 2
        rest = self.power * log + self.complement * xp.log(xp.maximum(1 - x, _TINY)) - self.rate * x
        return self.stretch * u + rest - normals / 2

    def about(self, space: Space, u: Points) -> Quadratic:
        """Return the log density with its slope and curvature, by differences."""
        behind, here, ahead = (self.each(space, np.clip(u, 2 * _STEP, 1 - 2 * _STEP) + i * _STEP) for i in (-1, 0, 1))
        curvature = np.maximum((2 * here - behind - ahead) / _STEP**2, 0)
        return Quadratic(here.sum(axis=1), (ahead - behind) / (2 * _STEP), curvature[..., None] * np.eye(space.size))


def _terms(free: Free, spec: object, place: str) -> dict[str, float]:
    if not isinstance(spec, Mapping):
        raise InputError(f'{place} = {spec!r}. Give a distribution, as in {{ kind = "normal", mean = 0.5, sd = 0.1 }}.')
    if not isinstance(kind := spec["kind"], str) or kind not in KINDS:
        raise InputError(f"{place}.kind = {kind!r} is unknown. {suggest(kind, KINDS)}")
    if set(spec) != {"kind", *KINDS[kind]}:
        wanted = " and ".join(KINDS[kind]) or "no other keys, since the bounds are its ends"
        raise InputError(f"{place} has the keys {', '.join(spec)}. A {kind} prior takes {wanted}.")
    units = {"sd_log": "number"}
    numbers = [
        scalar(spec[key], units.get(key, free.unit), f"{place}.{key}", positive=key != "mean" or kind != "normal")  # type: ignore[arg-type]
        for key in KINDS[kind]
    ]
    terms = {"stretch": 0.0 if free.offset is None else np.log((free.high + free.offset) / (free.low + free.offset))}
    if kind == "log_uniform" and free.low == 0:
        raise InputError(f"{place} is log_uniform, but its lower bound is 0. Raise that bound.")
    if not numbers:
        return terms | {"power": -1.0 * (kind == "log_uniform")}
    middle, spread = numbers
    if not free.low <= middle <= free.high:
        raise InputError(
            f"{place}.{KINDS[kind][0]} = {middle:g} is outside the bounds, {free.low:g} to {free.high:g}, at which the "
            "prior is cut off. Check its units, or widen the bounds."
        )
    if kind == "normal":
        return terms | {"centre": middle, "precision": spread**-2}
    if kind == "lognormal":
        return terms | {"log_centre": np.log(middle), "log_precision": spread**-2, "power": -1.0}
    if kind == "gamma":
        return terms | {"power": (middle / spread) ** 2 - 1, "rate": middle / spread**2}
    if free.high > 1 or (trials := middle * (1 - middle) / spread**2 - 1) <= 0:
        raise InputError(
            f"{place} is a beta distribution. It needs bounds within 0 to 1, and sd^2 below mean x (1 - mean)."
        )
    return terms | {"power": middle * trials - 1, "complement": (1 - middle) * trials - 1}
