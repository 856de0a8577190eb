"""The design problem in NumPy and SciPy: s(t) in closed form, and z(t) by Fourier's method."""

import numpy as np
from scipy.optimize import minimize

M = 0.02


def susceptible(edges, rates, t, inflow=M, outflow=M):
    """The periodic solution of s' = inflow - (outflow + rate) s, for rates that are constant between edges."""
    decay = outflow + np.asarray(rates)
    rest, kept = inflow / decay, np.exp(-decay * np.diff(edges))
    ends = [0.0]
    for level, share in zip(rest, kept, strict=True):
        ends.append(level + (ends[-1] - level) * share)
    starts = np.array(ends[:-1]) + ends[-1] / (1 - kept.prod()) * np.cumprod(np.append(1, kept[:-1]))
    piece = np.searchsorted(edges, t, side="right") - 1
    return rest[piece] + (starts - rest)[piece] * np.exp(-decay[piece] * (t - np.asarray(edges)[piece]))


def filtered(r, k):
    """The periodic solution of z' = k (r - z) over a year."""
    spectrum = np.fft.rfft(r)
    return np.fft.irfft(spectrum * k / (k + 2j * np.pi * np.arange(len(spectrum))), len(r))


def z_of_steps(rates, points, *, beta=1800, latent=9.49, infectious=3.65, beta_latent=0, waning=0, peak=0):
    """z(t) of seir under contact with a cosine of amplitude 0.3."""
    t, a, g = np.arange(points) / points, 365 / latent, 365 / infectious
    s = susceptible(np.linspace(0, 1, len(rates) + 1), rates, t, M + waning, M + waning)
    contact = beta * (1 + 0.3 * np.cos(2 * np.pi * (t - peak)))
    return filtered(s * (beta_latent * (M + g) + a * contact) / ((M + a) * (M + g)), M + a)


def least_effort(*diseases, high=5):
    """The least mean of 52 steps that keeps each z(t) at or below 0.99."""
    slack = {"type": "ineq", "fun": lambda v: 0.99 - np.concatenate([z_of_steps(v, 416, **d)[::2] for d in diseases])}
    bounds = [(0, top) for top in np.broadcast_to(high, 52)]
    found = minimize(np.sum, np.ones(52), jac=np.ones_like, bounds=bounds, constraints=slack, options={"ftol": 1e-4})
    assert found.success
    return found.fun / 52
