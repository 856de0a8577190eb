"""The test functions that change sign where a curve of bifurcations passes a point of codimension two.

The coefficients are those of Kuznetsov's Elements of Applied Bifurcation Theory, for the map over a whole cycle. They
are summed over its sections, and are right up to a positive factor.
"""

import numpy as np

from jaxseir.analyses.orbits.curves.conditions import Jacobians, Jets, Subspace
from jaxseir.periodic.monodromy import monodromy

FLIP, DEGENERATE, TIP = "generalised flip", "degenerate threshold", "tongue tip"
#: The points at which a curve of torus bifurcations ends, by the cosine of its multipliers' angle.
TORUS_ENDS = {1: "1:1 resonance", -1: "1:2 resonance"}
#: The strong resonances that it passes, by the same cosine.
RESONANCES = {"1:3 resonance": -0.5, "1:4 resonance": 0.0}
#: What each point is called without forcing, where that differs.
UNFORCED_NAMES = {
    "1:1 resonance": "Bogdanov-Takens",
    "Chenciner": "Bautin",
    "fold-torus": "zero-Hopf",
    "double torus": "double Hopf",
}
#: The kinds of curve, of the same period, that pass through each point.
KINDS_THROUGH = {
    "1:1 resonance": ("fold", "torus"),
    "1:2 resonance": ("period_doubling", "torus"),
    "fold-flip": ("fold", "period_doubling"),
    "fold-torus": ("fold", "torus"),
    "flip-torus": ("period_doubling", "torus"),
}
#: The kind of curve, of twice the period, that is born at each point of a curve of doublings.
KINDS_BORN = {FLIP: "fold", "1:2 resonance": "torus"}
#: For each kind, the point at which another multiplier passes 1, passes -1, or crosses the circle with its conjugate.
_WITH_ANOTHER = {
    "fold": ("1:1 resonance", "fold-flip", "fold-torus"),
    "period_doubling": ("fold-flip", "1:2 resonance", "flip-torus"),
    "torus": ("fold-torus", "flip-torus", "double torus"),
}


def other_multipliers(multipliers: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Return the multipliers without the one that is nearest to each critical one."""
    for value in critical:
        multipliers = multipliers[np.arange(len(multipliers)) != np.abs(multipliers - value).argmin()]
    return multipliers


def tests(
    kind: str, jacobians: Jacobians, subspace: Subspace, jets: Jets, others: np.ndarray
) -> tuple[dict[str, float], float]:
    """Return each test function by the name of its point, and a number that is negative if the kind is supercritical.

    That number is NaN where the word has no meaning.
    """
    if kind not in _WITH_ANOTHER:
        return {}, np.nan
    at_one, at_minus_one = _least(1 - others), _least(1 + others)
    on_circle = _least(1 - np.abs(others[others.imag > 0]))
    found = dict(zip(_WITH_ANOTHER[kind], (at_one, at_minus_one, on_circle), strict=True))
    rows, multiplier = jacobians.shape[-1], subspace.multipliers[0]
    if kind == "fold":
        quadratic = np.einsum("sr,src,sc->", jets.left[..., 0], jets.second[0, ..., :rows], jets.right[..., 0])
        return found | {"cusp": float(quadratic)}, np.nan
    # A cubic coefficient has a pole where another multiplier is 1. The factor `at_one` takes it away.
    if kind == "period_doubling":
        cubic = _cubic(jacobians, jets, np.ones(1), multiplier).real
        return found | {FLIP: cubic * at_one}, -cubic * (subspace.left.T @ subspace.right).item()
    found |= {name: subspace.cosine - cosine for name, cosine in RESONANCES.items()}
    if abs(multiplier.imag) < 1e-4:
        return found, np.nan
    lyapunov = (_cubic(jacobians, jets, np.array([1, 1j]), multiplier) / multiplier).real
    return found | {"Chenciner": lyapunov * at_one}, lyapunov


def threshold_slope(jacobian: np.ndarray) -> float:
    """Return how a faint infection's growth changes with its level, once everyone else has adjusted to it.

    It is positive at a backward bifurcation. `jacobian` is that of the period map at the faint level.
    """
    rest = np.eye(len(jacobian) - 1) - jacobian[:-1, :-1]
    return float(jacobian[-1, -1] - 1 + jacobian[-1, :-1] @ np.linalg.solve(rest, jacobian[:-1, -1]))


def _least(factors: np.ndarray) -> float:
    """Return the least modulus with the sign of the product. The product itself could underflow."""
    sizes = np.abs(factors)
    return float(sizes.min(initial=1) * np.sign(np.prod(factors / (sizes + 1e-300)).real))


def _cubic(jacobians: Jacobians, jets: Jets, mix: np.ndarray, multiplier: complex) -> complex:
    """Return <p, C(q, q, q*) + 2 B(q, h11) + B(q*, h20)>, where the eigenvector q is this `mix` of the directions."""
    rows = jacobians.shape[-1]
    q, p = jets.right @ mix, jets.left @ mix.conj()
    along_q, third = np.einsum("d,dsrc->src", mix, jets.second[..., :rows]), jets.third[..., :rows].sum(0)
    h11 = _response(jacobians, _times(along_q, q.conj()), 1)
    h20 = _response(jacobians, _times(along_q, q), multiplier**2) if multiplier.imag else h11
    return complex(np.sum(p * (_times(third, q) + 2 * _times(along_q, h11) + _times(along_q.conj(), h20))))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("src,sc->sr", matrices, vectors)


def _response(jacobians: Jacobians, forcing: np.ndarray, multiplier: complex) -> np.ndarray:
    """Solve h[i + 1] = J[i] h[i] + forcing[i] for the h that one whole cycle multiplies by `multiplier`."""

    def run(first: np.ndarray) -> list[np.ndarray]:
        found = [first]
        for jacobian, force in zip(jacobians, forcing, strict=True):
            found.append(jacobian @ found[-1] + force)
        return found

    # On a pole itself the least shift keeps the matrix regular.
    resolvent = (1 + 1e-14) * multiplier * np.eye(jacobians.shape[-1]) - monodromy(jacobians)
    return np.array(run(np.linalg.solve(resolvent, run(0 * forcing[0])[-1]))[:-1])
