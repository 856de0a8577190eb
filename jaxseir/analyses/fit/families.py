"""How counts scatter about their means.

Rows lie along the last axis. `k` is the negative binomial's dispersion, or the number tested in a survey. Each family
is smooth in its `link` of the mean. The likelihood is written once, for NumPy or for `jax.numpy` as `xp`, and JAX
differentiates it.
"""

import abc
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, TypeAlias

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array
from jaxtyping import Float

from jaxseir.arrays import Scalar, Value
from jaxseir.errors import InputError
from jaxseir.models.flows import Values, dense

#: A mean is never below this, so that a model in which infection has died out scores badly but finitely.
FLOOR = 1e-290
#: The share who test positive is never nearer to 1 than this.
_SURE = 1e-12

PerRow: TypeAlias = Float[np.ndarray, "*point row"]


@dataclass(frozen=True)
class Family(abc.ABC):
    """A distribution of counts about their means."""

    name: ClassVar[str]

    def link(self, mean: Value, xp: ModuleType = np) -> Value:
        """Return the mean on the scale on which the likelihood is smooth, which is usually its logarithm."""
        return xp.log(xp.maximum(mean, FLOOR))

    @abc.abstractmethod
    def total(self, y: Value, link: Value, k: Value | float, used: Value | bool = True, xp: ModuleType = np) -> Value:
        """Return the log-likelihood of the rows that are `used`, with all its constants."""

    @abc.abstractmethod
    def variance(self, y: PerRow, mean: PerRow, k: PerRow | float) -> PerRow:
        """Return the variance of each count."""

    @abc.abstractmethod
    def sample(self, random: np.random.Generator, mean: PerRow, k: PerRow, sigma: PerRow) -> PerRow:
        """Draw counts as they might be observed. `sigma` is the standard deviation of least squares."""

    def log_density(self, count: Scalar, mean: Scalar, k: Scalar, values: Mapping[str, Array]) -> Value:
        """Return the log-likelihood of one count. `values` holds the model's parameters and the series' own."""
        return self.total(count[None], self.link(mean[None], jnp), k, xp=jnp)

    def deviances(self, y: PerRow, mean: PerRow, k: PerRow) -> PerRow:
        """Return each row's deviance: twice what its log-likelihood would gain if its mean were its count."""
        best, found = (self.total(y[:, None], self.link(each[:, None]), k[:, None]) for each in (y, mean))
        return np.maximum(2 * (best - found), 0)

    def information(self, y: Value, link: Value, k: Value, used: Value | bool = True, xp: ModuleType = np) -> Value:
        """Return the expected curvature of the log-likelihood in each link."""
        mean = xp.exp(link)
        return mean * (mean / self.variance(y, mean, k))  # type: ignore[arg-type]

    def weight(self, y: Array, link: Array, slope: Array, information: Array) -> Array:
        """Return the curvature of the parabola that has the log-likelihood's `slope` and peaks at the count.

        The true curvature vanishes where the mean is far too low, and Newton's step would leap without end.
        """
        gap = jnp.log(jnp.where(y > 0, y, 1)) - link
        return jnp.where((y > 0) & (jnp.abs(gap) > 1e-4), slope / gap, information)

    def dispersion_scores(self, y: Array, link: Array, k: Array) -> Array:
        """Return the derivative of each row's log-likelihood in the dispersion."""
        return jnp.zeros_like(link)


class Poisson(Family):
    name = "poisson"

    def total(self, y: Value, link: Value, k: Value | float, used: Value | bool = True, xp: ModuleType = np) -> Value:
        return xp.sum(used * (y * link - xp.exp(link) - _log_gamma(y + 1, xp)), axis=-1)

    def variance(self, y: PerRow, mean: PerRow, k: PerRow | float) -> PerRow:
        return mean

    def sample(self, random: np.random.Generator, mean: PerRow, k: PerRow, sigma: PerRow) -> PerRow:
        return random.poisson(np.minimum(mean, 1e15))


class NegativeBinomial(Family):
    name = "negative_binomial"

    def total(self, y: Value, link: Value, k: Value | float, used: Value | bool = True, xp: ModuleType = np) -> Value:
        return xp.sum(used * self._rows(y, link, k, xp), axis=-1)

    def dispersion_scores(self, y: Array, link: Array, k: Array) -> Array:
        return jax.jvp(lambda k: self._rows(y, link, k, jnp), (k,), (jnp.ones_like(k),))[1]

    def _rows(self, y: Value, link: Value, k: Value | float, xp: ModuleType) -> Value:
        constant, excess = _log_gamma(y + k, xp) - _log_gamma(k, xp) - _log_gamma(y + 1, xp), link - xp.log(k)
        return constant + y * excess - (y + k) * xp.log1p(xp.exp(excess))

    def variance(self, y: PerRow, mean: PerRow, k: PerRow | float) -> PerRow:
        return mean * (1 + mean / k)

    def sample(self, random: np.random.Generator, mean: PerRow, k: PerRow, sigma: PerRow) -> PerRow:
        return random.poisson(np.minimum(random.gamma(k, mean / k), 1e15))


class Binomial(Family):
    """The positives among the k people who were tested in a survey."""

    name = "binomial"

    def total(self, y: Value, link: Value, k: Value | float, used: Value | bool = True, xp: ModuleType = np) -> Value:
        log_share = xp.minimum(link - xp.log(k), -_SURE)
        constant = _log_gamma(k + 1, xp) - _log_gamma(y + 1, xp) - _log_gamma(k - y + 1, xp)
        return xp.sum(used * (constant + y * log_share + (k - y) * xp.log(-xp.expm1(log_share))), axis=-1)

    def variance(self, y: PerRow, mean: PerRow, k: PerRow | float) -> PerRow:
        return mean * (abs(1 - mean / k) + _SURE)

    def sample(self, random: np.random.Generator, mean: PerRow, k: PerRow, sigma: PerRow) -> PerRow:
        return random.binomial(np.round(k).astype(int), np.clip(mean / k, 0, 1))


class LeastSquares(Family):
    """Normal errors of one variance, which is taken at its best value: the mean squared residual."""

    name = "least_squares"

    def link(self, mean: Value, xp: ModuleType = np) -> Value:
        return mean

    def total(self, y: Value, link: Value, k: Value | float, used: Value | bool = True, xp: ModuleType = np) -> Value:
        count = xp.sum(used * xp.ones_like(y))
        return -count / 2 * (xp.log(2 * np.pi * _squares(y, link, used, xp) / xp.maximum(count, 1)) + 1)

    def variance(self, y: PerRow, mean: PerRow, k: PerRow | float) -> PerRow:
        return np.broadcast_to(_squares(y, mean, True, np)[..., None] / len(y), mean.shape)

    def sample(self, random: np.random.Generator, mean: PerRow, k: PerRow, sigma: PerRow) -> PerRow:
        return np.maximum(random.normal(mean, sigma), 0)

    def information(self, y: Value, link: Value, k: Value, used: Value | bool = True, xp: ModuleType = np) -> Value:
        return xp.ones_like(link) * xp.sum(used * xp.ones_like(y)) / _squares(y, link, used, xp)[..., None]

    def weight(self, y: Array, link: Array, slope: Array, information: Array) -> Array:
        return information

    def deviances(self, y: PerRow, mean: PerRow, k: PerRow) -> PerRow:
        return (y - mean) ** 2 / self.variance(y, mean, k)


@dataclass(frozen=True)
class Joined(Family):
    """Several series end to end. `parts` holds the family and the number of rows of each."""

    name = "several"
    parts: tuple[tuple[Family, int], ...]

    def _split(self, *arrays: Value | float | bool) -> Iterator[tuple[Family, list[Any]]]:
        first = 0
        for family, size in self.parts:
            rows = slice(first, first := first + size)
            yield family, [array[..., rows] if np.ndim(array) else array for array in arrays]  # type: ignore[index]

    def link(self, mean: Value, xp: ModuleType = np) -> Value:
        return xp.concatenate([family.link(own, xp) for family, (own,) in self._split(mean)], axis=-1)

    def total(self, y: Value, link: Value, k: Value | float, used: Value | bool = True, xp: ModuleType = np) -> Value:
        first, *others = (family.total(a, b, c, d, xp) for family, (a, b, c, d) in self._split(y, link, k, used))
        return sum(others, first)

    def variance(self, y: PerRow, mean: PerRow, k: PerRow | float) -> PerRow:
        return np.concatenate([family.variance(*own) for family, own in self._split(y, mean, k)], axis=-1)

    def sample(self, random: np.random.Generator, mean: PerRow, k: PerRow, sigma: PerRow) -> PerRow:
        return np.concatenate([family.sample(random, *own) for family, own in self._split(mean, k, sigma)], axis=-1)

    def information(self, y: Value, link: Value, k: Value, used: Value | bool = True, xp: ModuleType = np) -> Value:
        parts = [family.information(a, b, c, d, xp) for family, (a, b, c, d) in self._split(y, link, k, used)]
        return xp.concatenate(parts, axis=-1)

    def weight(self, y: Array, link: Array, slope: Array, information: Array) -> Array:
        return jnp.concatenate([family.weight(*own) for family, own in self._split(y, link, slope, information)])

    def dispersion_scores(self, y: Array, link: Array, k: Array) -> Array:
        return jnp.concatenate([family.dispersion_scores(*own) for family, own in self._split(y, link, k)])


@dataclass(frozen=True)
class OwnDensity(NegativeBinomial):
    """A user's `density(count, mean, p)`, for a particle filter. It returns the log-likelihood of one count.

    The deterministic fit that a stochastic one starts from cannot use it, and takes the negative binomial instead.
    """

    name = "own"
    density: Callable[[Scalar, Scalar, Values], Value]

    def log_density(self, count: Scalar, mean: Scalar, k: Scalar, values: Mapping[str, Array]) -> Value:
        p = Values(
            {name: dense(value, jnp.shape(value) if isinstance(value, Array) else ()) for name, value in values.items()}
        )
        place = f"fit.likelihood = {getattr(self.density, '__name__', self.density)!s}"
        try:
            found = jnp.asarray(self.density(count, mean, p), float)
        except (TypeError, KeyError, ValueError, AttributeError, NameError) as error:
            raise InputError(
                f"{place} failed: {str(error).splitlines()[0]} Write it as density(count, mean, p), with jax.numpy."
            ) from None
        if found.ndim:
            raise InputError(f"{place} returns the shape {found.shape}. Return one count's log-likelihood.")
        return found


def _squares(y: Value, mean: Value, used: Value | bool, xp: ModuleType) -> Value:
    # Data without noise are matched only to the solver's accuracy, which is the floor.
    return xp.sum(used * ((y - mean) ** 2 + 1e-12 * y**2), axis=-1) + 1e-100


def _log_gamma(x: Value | float, xp: ModuleType) -> Value:
    return scipy.special.gammaln(x) if xp is np else jax.scipy.special.gammaln(x)


FAMILIES: dict[str, Family] = {
    family.name: family for family in (NegativeBinomial(), Poisson(), Binomial(), LeastSquares())
}
