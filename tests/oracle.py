"""The same mathematics without JAX or jaxseir's models: SciPy between jumps, with the infected in logarithms."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}


def terms(t, mean=1800, amplitude=0.4):
    return mean * (1 - amplitude if 1 / 3 <= t % 1 < 2 / 3 else 1 + amplitude / 2)


def seir(p, y0, times, jumps=(), pulses=(), **options):
    """Rows of (S, ln E, ln I, R) at `times`. A callable in `p` takes the time and its segment's middle."""

    def field(t, y, middle):
        def get(name, default=0):
            value = p.get(name, default)
            return value(t, middle) if callable(value) else value

        S, E, I, R = y[0], np.exp(y[1]), np.exp(y[2]), y[3]
        N, b = S + E + I + R, get("birth_rate")
        m, a, g = get("death_rate", b), 1 / get("latent_period"), 1 / get("infectious_period")
        cover, v, w, treated = map(get, ("newborn_coverage", "vaccination_rate", "waning_rate", "treated_fraction"))
        per_E = get("beta") * (np.exp(y[2] - y[1]) + (get("imports") and get("imports") / E)) + get("beta_latent")
        return [
            b * N * (1 - cover) - per_E * E * S / N - (v + m) * S + w * R,
            per_E * S / N - a - m,
            (1 - treated) * a * np.exp(y[1] - y[2]) - g - m - get("disease_death_rate"),
            b * N * cover + treated * a * E + g * I + v * S - (w + m) * R,
        ]

    y, found = np.array([y0[0], np.log(y0[1]), np.log(y0[2]), y0[3]], float), {}
    for start, end in pairwise(sorted({0.0, *times, *(t for t in (*jumps, *dict(pulses)) if t < times[-1])})):
        found[start] = y
        y = y + dict(pulses).get(start, 0) * y[0] * np.array([-1, 0, 0, 1])
        y = found[end] = solve_ivp(field, (start, end), y, args=((start + end) / 2,), **TIGHT | options).y[:, -1]
    return np.array([found[t] for t in times])


def monodromy(matrix, edges):
    """Of x' = matrix(t, middle) x."""
    n = len(matrix(0.0, 0.0))
    total = np.eye(n)
    for a, b in pairwise(edges):

        def field(t, x, middle=(a + b) / 2):
            return (matrix(t, middle) @ x.reshape(n, n)).ravel()

        total = solve_ivp(field, (a, b), np.eye(n).ravel(), **TIGHT | {"atol": 1e-30}).y[:, -1].reshape(n, n) @ total
    return total


def r0(new, moves, edges, bracket):
    def growth(divisor):
        matrix = monodromy(lambda *t: new(*t) / divisor + moves(*t), edges)
        return np.log(np.abs(np.linalg.eigvals(matrix)).max())

    return brentq(growth, *bracket, xtol=1e-12)


def delay_seir(beta, jumps, pulses, r, g, m, S0, I0, N, times):
    """(S, I) at `times` by the method of steps on SciPy's dense output. `beta` takes a time and a middle."""
    kinks = {round(t + k * r, 13) for t in (0, *jumps, *dict(pulses)) for k in range(7)}
    edges = sorted({*times, *np.arange(0, times[-1], 0.9 * r), *(t for t in kinks if 0 < t < times[-1])})
    starts, solutions, y, found = [], [], np.array([S0, I0], float), {}

    def field(t, y, middle):
        past = [S0, I0] if middle < r else solutions[np.searchsorted(starts, piece_time(t, middle)) - 1](t - r)
        onset = np.exp(-m * r) * beta(t - r, middle - r) * past[0] * past[1] / N
        return [m * (N - y[0]) - beta(t, middle) * y[0] * y[1] / N, onset - (g + m) * y[1]]

    def piece_time(t, middle):
        return t - r + 1e-7 * (middle - t)

    for a, b in pairwise(edges):
        y = y * [1 - dict(pulses).get(a, 0), 1]
        solution = solve_ivp(field, (a, b), y, args=((a + b) / 2,), dense_output=True, **TIGHT)
        starts.append(a)
        solutions.append(solution.sol)
        y = found[b] = solution.y[:, -1]
    return np.array([found[t] for t in times])
