"""Bifurcations of the seasonal SEIR model by `orbits` and by AUTO-07p, with the time that each takes.

    apt-get install auto-07p gfortran
    python benchmarks/auto.py

The first job locates the doublings of the Aron and Schwartz cascade. The second follows the doublings of periods 1, 2
and 4 and the fold of period 2 across Kuznetsov and Piccardi's plane. jaxseir also tests each point of those curves for
codimension two, which AUTO is told not to do.

AUTO solves by collocation, in logarithms, with the forcing made by an oscillator. It begins at the endemic
equilibrium's closed form and takes no solution from jaxseir. To compare the curves, a run that is not timed asks it
for its points at jaxseir's values of beta. The status is 1 if anything differs by more than 1e-6.

Each tool has the loosest settings at which the two agree that well, and AUTO has its Jacobian written out. Most of
jaxseir's time is Python's, between short calls of its kernel.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray
from process import once_compiled

import jaxseir as js

CONFIGS = Path(__file__).parents[1] / "configs"
LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
PERIODS, AGREEMENT = (1, 2, 4, 8), 1e-6
#: The plane, and the beta at which the curves are first met. AUTO's second parameter is beta over `_BETA_UNIT`.
AMPLITUDES, BETAS, FIRST_BETA, _BETA_UNIT = (0, 0.6), (200, 6000), 2400, 10_000

EQUATIONS = """
module seir
  double precision, parameter :: m = 0.02d0, a = {onset}d0, g = 100d0, w = 8 * atan(1d0), unit = {unit}d0
end module

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  use seir
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(ndim, ndim), dfdp(ndim, *), beta, off, births, i, made, onset
  beta = unit * par(2) * (1 + par(1) * u(4))
  off = 1 - u(4)**2 - u(5)**2
  births = m * exp(-u(1))
  i = exp(u(3))
  made = exp(u(1) + u(3) - u(2))
  onset = a * exp(u(2) - u(3))
  f = [births - m - beta * i, beta * made - m - a, onset - m - g, off * u(4) - w * u(5), off * u(5) + w * u(4)]
  if (ijac == 0) return
  dfdu(1, :) = [-births, 0d0, -beta * i, -unit * par(2) * par(1) * i, 0d0]
  dfdu(2, :) = made * [beta, -beta, beta, unit * par(2) * par(1), 0d0]
  dfdu(3, :) = [0d0, onset, -onset, 0d0, 0d0]
  dfdu(4, :) = [0d0, 0d0, 0d0, off - 2 * u(4)**2, -w - 2 * u(4) * u(5)]
  dfdu(5, :) = [0d0, 0d0, 0d0, w - 2 * u(4) * u(5), off - 2 * u(5)**2]
  if (ijac == 1) return
  dfdp(:, 1) = unit * par(2) * u(4) * [-i, made, 0d0, 0d0, 0d0]
  dfdp(:, 2) = unit * (1 + par(1) * u(4)) * [-i, made, 0d0, 0d0, 0d0]
end subroutine

subroutine stpnt(ndim, u, par, t)
  use seir
  integer :: ndim
  double precision :: u(ndim), par(*), t, s, e
  s = (m + a) * (m + g) / (a * {beta}d0)
  e = m * (1 - s) / (m + a)
  u = [log(s), log(e), log(a * e / (m + g)), cos(w * t), sin(w * t)]
  par(1) = 0
  par(2) = {beta}d0 / unit
  par(11) = 1
end subroutine
""" + "".join(f"\nsubroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

CONSTANTS = {
    "NDIM": 5, "IPS": 2, "NCOL": 4, "IAD": 3, "NMX": 2000, "NPR": 2000, "MXBF": 0, "IID": 0, "ITMX": 12, "ITNW": 7,
    "NWTN": 3, "JAC": 1, "EPSL": 1e-9, "EPSU": 1e-9, "EPSS": 1e-7, "DS": 0.01, "DSMIN": 1e-7, "DSMAX": 0.1, "IADS": 1,
    "THL": {11: 0.0}, "SP": ["BP0"],
}  # fmt: skip
#: Each tool has the loosest settings at which it was found to meet the agreement, and about as many points. These are
#: AUTO's mesh intervals in each year, and its tolerances on a curve. It misses a doubling with those on a branch.
INTERVALS, ON_A_CURVE = 11, {"EPSL": 1e-7, "EPSU": 1e-7, "DSMAX": 0.3}
OURS = {"tolerance": 1e-5, "max_step": 0.05}
#: AUTO's numbers for these types of point.
_FOLD, _DOUBLING, _END, _ASKED = 5, 7, 9, 4


class Row(NamedTuple):
    """One point of AUTO's output. `beta` has a meaning only on a curve."""

    kind: int
    label: int
    amplitude: float
    beta: float


class Auto:
    """The model, built in a folder."""

    def __init__(self, folder: Path, beta: int, onset: float) -> None:
        self.folder = folder
        (folder / "seir.f90").write_text(EQUATIONS.format(beta=beta, onset=onset, unit=_BETA_UNIT))
        objects = sorted(map(str, LIBRARY.glob("*.o")))
        subprocess.run(["gfortran", "-O2", "-fopenmp", "seir.f90", *objects, "-o", "seir"], cwd=folder, check=True)

    def run(self, solutions: bytes, period: int, **constants: object) -> tuple[list[Row], bytes]:
        """Run from one of an earlier run's solutions. Return the points and the new solutions."""
        constants = CONSTANTS | {"NTST": INTERVALS * period} | constants
        (self.folder / "fort.2").write_text("".join(f"{key}={value}\n" for key, value in constants.items()))
        (self.folder / "fort.3").write_bytes(solutions)
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run([self.folder / "seir"], cwd=self.folder, check=True, capture_output=True, env=one_thread)
        rows = [row for row in map(str.split, (self.folder / "fort.7").read_text().splitlines()) if row[0] != "0"]
        points = [Row(abs(int(row[2])) % 10, int(row[3]), float(row[4]), _BETA_UNIT * float(row[-2])) for row in rows]
        return points, (self.folder / "fort.8").read_bytes()

    def cascade(self, periods: Sequence[int], stop: float, *, folds: bool) -> dict[int, tuple[list[Row], bytes]]:
        """Follow each branch in the amplitude, switching at its first doubling."""
        branches, solutions, label = {}, b"", 0
        for period in periods:
            constants = {"IRS": label, "ISW": -1 if label else 1, "ICP": [1, 11], "ISP": 2, "ILP": int(folds)}
            rows, solutions = branches[period] = self.run(solutions, period, **constants, UZSTOP={1: stop})
            label = _first(rows, _DOUBLING).label
        return branches

    def curves(self, asked: dict[tuple[str, int], list[float]]) -> dict[tuple[str, int], list[Row]]:
        """Follow each kind and period that is `asked` both ways, with a point at each beta that it lists."""
        branches, found = self.cascade(PERIODS[:3], AMPLITUDES[1], folds=True), {}
        for (kind, period), betas in asked.items():
            rows, solutions = branches[period]
            constants = {"ISW": 2, "ICP": [1, 2, 11], "ISP": 0, "ILP": 0} | ON_A_CURVE
            label = _first(rows, _FOLD if kind == "fold" else _DOUBLING).label
            rows, solutions = self.run(solutions, period, IRS=label, **constants, NMX=2)
            constants |= {"IRS": rows[-1].label, "UZSTOP": {1: AMPLITUDES[1], 2: [b / _BETA_UNIT for b in BETAS]}}
            if kind == "fold":
                # The folds end on the doublings, where AUTO would turn round and retrace them for ever.
                constants |= {"UZSTOP": {2: 0.2016}, "UZR": {2: 0.302}, "STOP": [] if betas else ["UZ2"]}
            constants |= {"UZR": {2: [beta / _BETA_UNIT for beta in betas]}} if betas else {}
            both_ways = (self.run(solutions, period, **constants, DS=step)[0] for step in (0.01, -0.01))
            found[kind, period] = [row for rows in both_ways for row in rows]
        return found


def _first(rows: list[Row], kind: int) -> Row:
    return next(row for row in rows if row.kind == kind)


def cascades(folder: Path) -> float:
    """Print the first job's values and times, and return the largest difference."""
    auto, scenario = Auto(folder, 1800, 35.84), js.load(CONFIGS / "cascade_orbits.toml")

    def theirs() -> list[float]:
        return [_first(rows, _DOUBLING).amplitude for rows, _ in auto.cascade(PERIODS, 0.3, folds=False).values()]

    def ours() -> np.ndarray:
        result = js.orbits(scenario, max_period=max(PERIODS), **OURS)
        return result["bifurcation_value"].values[result["bifurcation_kind"].values == "period_doubling"]

    pairs = list(zip(ours(), theirs(), strict=True))
    print(f"{'doubling of period':<24}{'jaxseir':>14}{'AUTO-07p':>14}{'difference':>12}")
    for period, (a, b) in zip(PERIODS, pairs, strict=True):
        print(f"{period:<24}{a:>14.9f}{b:>14.9f}{a - b:>12.1e}")
    once_compiled(ours, theirs)
    return max(abs(a - b) for a, b in pairs)


def portraits(folder: Path) -> float:
    """Print the second job's distances and times, and return the largest distance as a share of the ranges."""
    auto, scenario = Auto(folder, FIRST_BETA, 35.842), js.load(CONFIGS / "portrait.toml").set({"beta.mean": FIRST_BETA})

    def ours() -> xarray.Dataset:
        return js.orbits(
            scenario, **OURS, second={"vary": "beta.mean", "start": BETAS[0], "stop": BETAS[1], "points": 0}
        )

    curves = {
        (curve["curve_kind"].values[0], int(curve["curve_period"][0])): curve
        for _, curve in ours()[["curve_first", "curve_second", "curve_kind", "curve_period", "on_curve"]].groupby(
            "on_curve"
        )
    }
    unasked: dict[tuple[str, int], list[float]] = {key: [] for key in curves}
    own_points = auto.curves(unasked)
    asked = auto.curves({key: curve["curve_second"].values[1:-1:2].tolist() for key, curve in curves.items()})
    print(f"{'curve':<24}{'points':>8}{'by AUTO':>9}{'compared':>10}{'furthest':>10}")
    furthest = []
    for key, curve in curves.items():
        ranges = np.ptp([AMPLITUDES, BETAS], axis=1)
        mine = np.column_stack([curve["curve_first"], curve["curve_second"]]) / ranges
        other = np.array([(row.amplitude, row.beta) for row in asked[key] if row.kind == _ASKED]) / ranges
        tangents = np.gradient(mine, axis=0)
        normals = tangents[:, ::-1] * [1, -1] / np.linalg.norm(tangents, axis=1, keepdims=True)
        offsets = other[np.linalg.norm(other - mine[:, None], axis=-1).argmin(1)] - mine
        met = np.abs(offsets[:, 1]) < 1e-7  # AUTO steps over a value that the curve only just reaches.
        furthest.append(np.abs((offsets * normals).sum(1))[met].max())
        print(
            f"{f'{key[0]} of {key[1]}':<24}{len(mine):>8}{len(own_points[key]):>9}{met.sum():>10}{furthest[-1]:>10.1e}"
        )
    once_compiled(ours, lambda: auto.curves(unasked))
    return max(furthest)


def main() -> int:
    if not (shutil.which("gfortran") and LIBRARY.is_dir()):
        sys.exit("This needs gfortran and AUTO-07p: install Debian's auto-07p, or set AUTO_DIR.")
    with tempfile.TemporaryDirectory() as name:
        return int(max(cascades(Path(name)), portraits(Path(name))) > AGREEMENT)


if __name__ == "__main__":
    sys.exit(main())
