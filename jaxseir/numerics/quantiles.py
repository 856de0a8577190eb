"""Binomial, Poisson and gamma variables from uniform ones, by inversion and without a loop.

The usual samplers try again until a draw is accepted, so a batch waits for its unluckiest member and nothing
vectorises. These take a fixed number of uniform numbers and the same arithmetic for each. Small counts are summed
exactly. Larger ones come from the Cornish-Fisher expansion, as in Giles (2016), with Sheppard's corrections for a
lattice. Each distribution function is within 1e-4 of the true one, for a mean that is within 3e-7 of the one asked for.

That accuracy needs only single precision, which is twice as fast. Rare events keep theirs because a uniform number is
given as a signed `Tail`, and because chances are added up from the rarest.
"""

import functools
import math
import statistics
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Float32

Singles = Float32[Array, "*any"]
#: A uniform number u, as 1 - u if it is above a half and as -u if it is not.
Tail = Float32[Array, "*any"]

#: A Poisson variable is a binomial one of so many trials.
ENDLESS_TRIALS = 2.0**60
#: The uniform numbers that one gamma variable takes.
GAMMA_UNIFORMS = 4
#: The counts below this are found by adding up their chances.
_SUMMED = 12
#: With a mean below the first, a count of `_SUMMED` is rarer than any uniform number. Above the second, a lower one is.
_NEVER_LARGE, _NEVER_SMALL = 0.75, 50
#: Below this mean, the chances of the counts from `_SUMMED` on fall so fast that they are a geometric series.
_GEOMETRIC = 2.5
#: Where there are many rows of few lanes, so many numbers share one choice between the sum and the expansion.
_SHORTEST_ROW = 512
#: The series of artanh(s) / s in s^2, which gives -log(1 - p) as 2 artanh(p / (2 - p)).
_ARTANH = [1 / (2 * k + 1) for k in range(7)]
#: The series of (1 - exp(-x)) / x, which is used below x = 1/4.
_LEAVING = [(-1) ** k / math.factorial(k + 1) for k in range(6)]
#: The normal quantile is a polynomial in sqrt(_SHIFT - log(4 u (1 - u))), which covers every u beyond 2^-33.
_SHIFT, _FARTHEST, _DEGREE = 4.0, 21.6, 12


def normal(tail: Tail) -> Singles:
    """Return a standard normal variable, to 1e-5."""
    (coefficients, centre), size = _normal_polynomial(), jnp.abs(tail)
    root = jnp.sqrt(_SHIFT - jnp.log(4 * size * (1 - size)))
    return (jnp.where(tail > 0, 1, -1) - 2 * tail) * _polynomial(root - centre, coefficients)


def binomial(
    tail: Float32[Array, "row lane"],
    trials: Float[Array, "row lane"],
    chance: Float[Array, "row lane"],
    *,
    hazard: bool = False,
    by_row: bool = False,
) -> Float[Array, "row lane"]:
    """Return the successes in so many `trials`. With `hazard`, `chance` is x, for a chance of 1 - exp(-x).

    `by_row` leaves out the sum or the expansion in each row that has no need of it. The numbers are the same.
    """
    # Successes are counted if they are the rarer outcome, and otherwise failures are.
    mirrored = chance > (math.log(2) if hazard else 0.5)
    if hazard:
        x = chance.astype(jnp.float32)
        stays = jnp.exp(-x)
        p = jnp.where(mirrored, stays, jnp.where(x < 0.25, x * _polynomial(x, _LEAVING), 1 - stays))
    else:
        p = jnp.where(mirrored, 1 - chance, chance).astype(jnp.float32)
    n = trials.astype(jnp.float32)
    rows = jnp.where(mirrored, -tail, tail), n, p
    if by_row:
        together = min(max(_SHORTEST_ROW // n.shape[1], 1), len(n)) if len(n) > _SHORTEST_ROW else 1
        _, size, chances = joined = [_joined(each, together) for each in rows]
        needs = jnp.any(size * chances < _NEVER_SMALL, axis=1), jnp.any(size * chances > _NEVER_LARGE, axis=1)
        count = lax.map(lambda row: _count_as_needed(*row), (*needs, *joined)).reshape(-1, n.shape[1])[: len(n)]
    else:
        count = _large_count(_small_count(*rows), *rows)
    count = jnp.minimum(count.astype(trials.dtype), trials)
    return jnp.where(mirrored, trials - count, count)


def gamma(tails: Sequence[Tail], shape: Float[Array, "*any"]) -> Singles:
    """Return a gamma variable of mean 1, from `GAMMA_UNIFORMS` independent uniform ones.

    The expansion, which is of its logarithm, needs a shape of about 3. A variable of shape a + 1 times U^(1/a) has the
    shape a, which brings it down from there.
    """
    shape = shape.astype(jnp.float32)
    raised = shape + (len(tails) - 1)
    w, e = normal(tails[0]), 1 / jnp.sqrt(raised)
    w2 = w * w
    terms = [
        w,
        _polynomial(w2, (-2, -1), 6),
        w * _polynomial(w2, (5, 1), 36),
        _polynomial(w2, (-58, -59, -6), 1620),
        w * _polynomial(w2, (599, 232, 9), 38880),
    ]
    lowered = sum(jnp.log(_above(tail)) / (shape + i) for i, tail in enumerate(tails[1:]))
    return raised / shape * jnp.exp(e * _polynomial(e, terms) + lowered)


def _above(tail: Tail) -> Singles:
    """Return 1 - u, which is the chance of a draw at least as high."""
    return jnp.where(tail > 0, tail, 1 + tail)


def _joined(rows: Float32[Array, "row lane"], together: int) -> Singles:
    """Lay so many rows end to end, and repeat the last to fill the last of those."""
    padded = jnp.pad(rows, ((0, -len(rows) % together), (0, 0)), "edge") if together > 1 else rows
    return padded.reshape(-1, together * rows.shape[1])


def _count_as_needed(needs_small: Array, needs_large: Array, *row: Singles) -> Singles:
    count = lax.cond(needs_small, _small_count, lambda tail, *_: jnp.full_like(tail, _SUMMED), *row)
    return lax.cond(needs_large, _large_count, lambda count, *_: count, count, *row)


def _small_count(tail: Tail, trials: Singles, p: Singles) -> Singles:
    """Return the count, or `_SUMMED` if it is no less. Chances are taken relative to that of no success."""
    odds, s = p / (1 - p), p / (2 - p)
    everything = jnp.exp(jnp.minimum(2 * trials * s * _polynomial(s * s, _ARTANH), 80))
    terms = [jnp.ones_like(p)]
    for k in range(1, _SUMMED + 1):
        terms.append(terms[-1] * ((trials - (k - 1)) * (odds * (1 / k))))
    ratio = (trials - _SUMMED) * odds * (1 / (_SUMMED + 1))
    at_least = jnp.where(trials * p < _GEOMETRIC, terms[-1] * (1 + ratio * (1 + ratio)), everything - sum(terms[:-1]))
    target, count = _above(tail) * everything, jnp.full_like(p, _SUMMED)
    for k in reversed(range(_SUMMED)):
        count = jnp.where(target > at_least, k, count)
        at_least += terms[k]
    return jnp.where(trials * p < _NEVER_SMALL, count, _SUMMED)


def _large_count(small: Singles, tail: Tail, trials: Singles, p: Singles) -> Singles:
    """Replace a count that the sum did not reach by its series in 1 / deviation."""
    w, mean = normal(tail), trials * p
    skew, v, w2 = 1 - 2 * p, p * (1 - p), w * w
    deviation = jnp.sqrt(jnp.maximum(mean * (1 - p), _NEVER_LARGE / 2))
    fourth = [_polynomial(v, each, 155520) for each in ((2684, -5416, -1732), (-548, 1612, 1024), (-207, 468, 36))]
    terms = [
        skew * _polynomial(w2, (-1, 1), 6),
        w * _polynomial(w2, (_polynomial(v, (-2, 14), 72), _polynomial(v, (-1, -2), 72))),
        skew * (2 + v) * _polynomial(w2, (-16, 7, 3), 1620),
        w * _polynomial(w2, fourth),
    ]
    whole = jnp.floor(mean)
    large = whole + jnp.floor((mean - whole) + deviation * w + (0.5 + _polynomial(1 / deviation, terms)))
    return jnp.where(small < _SUMMED, small, jnp.maximum(large, _SUMMED))


def _polynomial(x: Singles, coefficients: Sequence[Singles | float], denominator: int = 1) -> Singles:
    """Evaluate a polynomial whose `coefficients` begin with the constant."""
    scaled = [each if denominator == 1 else each / denominator for each in coefficients]
    return jnp.asarray(functools.reduce(lambda total, each: total * x + each, reversed(scaled)))


@functools.cache
def _normal_polynomial() -> tuple[list[float], float]:
    """Interpolate the quantile over 2 u - 1 at Chebyshev's points. Return its coefficients about their centre."""
    low, high = np.sqrt([_SHIFT, _SHIFT + _FARTHEST])
    centre = (low + high) / 2

    def quotient(offset: np.ndarray) -> np.ndarray:
        product = np.exp(_SHIFT - (offset + centre) ** 2)
        x = np.sqrt(1 - product)
        return -np.array([statistics.NormalDist().inv_cdf(u) for u in product / (2 + 2 * x)]) / x

    series = np.polynomial.Chebyshev.interpolate(quotient, _DEGREE, [low - centre, high - centre])
    return list(map(float, series.convert(kind=np.polynomial.Polynomial).coef)), float(centre)
