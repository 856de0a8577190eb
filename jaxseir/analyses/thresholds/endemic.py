"""The search for endemic equilibria."""

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.thresholds.steady import Shares, SteadyEquations
from jaxseir.numerics.newton import Correction, NoConvergenceError, newton_on_host
from jaxseir.periodic import monodromy

#: A state, followed by the factor by which transmission must be multiplied for it to be at rest.
Point = Float[np.ndarray, " row_and_transmission"]


def next_generation(equations: SteadyEquations, x: Shares) -> tuple[float, Float[np.ndarray, " infected"]]:
    """Return the reproduction number at a state without infection, and the make-up of the infection that it grows."""
    infected = equations.system.infected
    moves, both = (equations(x, transmission)[1][:, :-1][np.ix_(infected, infected)] for transmission in (0.0, 1.0))
    values, vectors = np.linalg.eig(-np.linalg.solve(moves, both - moves))
    shape = np.abs(vectors[:, np.argmax(values.real)])
    return float(values.real.max()), shape / shape.sum()


def endemic(equations: SteadyEquations, disease_free: Shares, r0: float) -> Shares | None:
    """Follow the branch of equilibria up from zero prevalence, to where it needs the scenario's own transmission.

    Newton's method from a guess falls into the disease-free root too easily. Where the branch bends back, the last
    crossing is the stable one.
    """
    system = equations.system
    infected, transmission = np.append(system.infected, False), np.eye(system.size + 1)[-1]
    uninfected = system.rows(system.uninfected_names)
    slopes = equations(disease_free)[1][:, :-1][np.ix_(uninfected, uninfected)]
    conserved = monodromy.conserved(slopes, system.totals.within(uninfected), np.ones(len(slopes)), 0.0, 1e-10)
    totals = np.pad(1.0 * system.totals.counted[conserved], ((0, 0), (0, 1)))

    def solve(guess: Point, row: Point, target: float) -> Point | None:
        def correction(point: Point) -> Correction[None]:
            residual, jacobian = equations(point[:-1], point[-1])
            scale = np.where(infected, point[infected].sum(), 1.0)
            matrix = np.vstack([jacobian, row, totals]) * scale
            wanted = np.hstack([residual, row @ point - target, totals[:, :-1] @ (point[:-1] - disease_free)])
            if not np.isfinite(matrix).all():
                raise NoConvergenceError
            sizes = np.abs(matrix).max(1) + 1e-300
            step = np.linalg.lstsq(matrix / sizes[:, None], -wanted / sizes, rcond=None)[0]
            length = float(np.abs(step).max())
            return Correction(
                step * scale, length, length < 1e-11 * max(point[-1], 1) and np.abs(wanted / sizes).max() < 1e-9, None
            )

        try:
            point, _ = newton_on_host(correction, guess, 25)
        except NoConvergenceError:
            return None
        return point if point.min() > -1e-14 else None

    prevalence, ratio, answer = 1e-14, 10.0, None
    point = np.append(disease_free, 1 / r0)
    point[infected] = prevalence * next_generation(equations, disease_free)[1]
    while ratio > 1 + 1e-6 and point[-1] < 3 * max(1, 1 / r0):
        ahead = solve(np.where(infected, ratio, 1) * point, 1.0 * infected, prevalence * ratio)
        if ahead is None or not 0.5 < ahead[-1] / point[-1] < 2:
            ratio = np.sqrt(ratio)
            continue
        if point[-1] < 1 <= ahead[-1]:
            answer = solve(point + (ahead - point) * (1 - point[-1]) / (ahead[-1] - point[-1]), transmission, 1.0)
        point, prevalence = ahead, prevalence * ratio
    return None if answer is None else np.maximum(answer[:-1], 0)
