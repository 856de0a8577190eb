"""The doublings of the Aron and Schwartz cascade by `orbits` and by AUTO-07p, with the time that each takes.

    apt-get install auto-07p gfortran
    python benchmarks/auto.py

AUTO solves by collocation, in logarithms, with the forcing made by an oscillator. It begins at the endemic
equilibrium's closed form and takes nothing from jaxseir. The status is 1 if any value differs by more than 1e-6.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from process import once_compiled

import jaxseir as js

SCENARIO = Path(__file__).parents[1] / "configs" / "cascade_orbits.toml"
LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
PERIODS, AGREEMENT = (1, 2, 4, 8), 1e-6

EQUATIONS = """
module seir
  double precision, parameter :: m = 0.02d0, a = 35.84d0, g = 100d0, b = 1800d0, w = 8 * atan(1d0)
end module

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  use seir
  integer :: ndim, icp(*), ijac
  double precision :: u(ndim), par(*), f(ndim), dfdu(*), dfdp(*), beta, off
  beta = b * (1 + par(1) * u(4))
  off = 1 - u(4)**2 - u(5)**2
  f(1) = m * exp(-u(1)) - m - beta * exp(u(3))
  f(2) = beta * exp(u(1) + u(3) - u(2)) - m - a
  f(3) = a * exp(u(2) - u(3)) - m - g
  f(4) = off * u(4) - w * u(5)
  f(5) = off * u(5) + w * u(4)
end subroutine

subroutine stpnt(ndim, u, par, t)
  use seir
  integer :: ndim
  double precision :: u(ndim), par(*), t, s, e
  s = (m + a) * (m + g) / (a * b)
  e = m * (1 - s) / (m + a)
  u = [log(s), log(e), log(a * e / (m + g)), cos(w * t), sin(w * t)]
  par(1) = 0
  par(11) = 1
end subroutine
""" + "".join(f"\nsubroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))

CONSTANTS = """NDIM=5, IPS=2, IRS={label}, ILP=0, ICP=[1, 11], NTST={intervals}, NCOL=4, IAD=3, ISP=2, ISW={switch}
NMX=2000, NPR=2000, MXBF=0, IID=0, ITMX=12, ITNW=7, NWTN=3, JAC=0, EPSL=1e-9, EPSU=1e-9, EPSS=1e-7
DS=0.01, DSMIN=1e-7, DSMAX=0.1, IADS=1, THL={{11: 0.0}}, SP=['BP0'], UZSTOP={{1: 0.3}}
"""
_DOUBLING = 7  # AUTO's number for that type of point.


def build(folder: Path) -> None:
    (folder / "seir.f90").write_text(EQUATIONS)
    objects = sorted(map(str, LIBRARY.glob("*.o")))
    subprocess.run(["gfortran", "-O2", "-fopenmp", "seir.f90", *objects, "-o", "seir"], cwd=folder, check=True)


def auto(folder: Path) -> list[float]:
    """Each branch as far as amplitude 0.3, switching at its first doubling."""
    values, label = [], 0
    for period in PERIODS:
        constants = CONSTANTS.format(label=label, intervals=40 * period, switch=-1 if label else 1)
        (folder / "fort.2").write_text(constants)
        one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run([folder / "seir"], cwd=folder, check=True, capture_output=True, env=one_thread)
        rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
        first = next(row for row in rows if row[0] != "0" and abs(int(row[2])) % 10 == _DOUBLING)
        label = int(first[3])
        values.append(float(first[4]))
        (folder / "fort.8").replace(folder / "fort.3")
    return values


def ours() -> list[float]:
    result = js.orbits(js.load(SCENARIO), max_period=max(PERIODS))
    doublings = result["bifurcation_kind"] == "period_doubling"
    return [float(result["bifurcation_value"][doublings & (result["bifurcation_period"] == p)][0]) for p in PERIODS]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    def cpu() -> float:
        return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))

    wall, used = time.perf_counter(), cpu()
    result = function(*arguments)
    return result, f"{time.perf_counter() - wall:.1f} ({cpu() - used:.1f})"


def main() -> int:
    if not (shutil.which("gfortran") and LIBRARY.is_dir()):
        sys.exit("This needs gfortran and AUTO-07p: install Debian's auto-07p, or set AUTO_DIR.")
    with tempfile.TemporaryDirectory() as name:
        _, built = timed(build, Path(name))
        theirs = auto(Path(name))
        mine, first_time = timed(ours)
        once_compiled(ours, lambda: auto(Path(name)))
    print(f"{'doubling of period':<36}{'jaxseir':>14}{'AUTO-07p':>14}{'difference':>12}")
    for period, a, b in zip(PERIODS, mine, theirs, strict=True):
        print(f"{period:<36}{a:>14.9f}{b:>14.9f}{a - b:>12.1e}")
    print(f"{'seconds (CPU), first call or build':<36}{first_time:>14}{built:>14}")
    return int(max(abs(a - b) for a, b in zip(mine, theirs, strict=True)) > AGREEMENT)


if __name__ == "__main__":
    sys.exit(main())
