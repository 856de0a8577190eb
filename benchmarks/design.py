"""Time `jaxseir design` against CasADi with IPOPT, each as a whole process and then once compiled.

    python benchmarks/design.py

The problem is the least effort in 52 steps that keeps r0_sup at 0.99 for measles under cosine contact. The target
is 30 s from an empty compilation cache. `control.py` has problems of the least harm. Needs the `bench` extra.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from process import once_compiled

SCENARIO = """
model = "seir"
disease = "measles"

[parameters]
beta = { kind = "cosine", mean = 1800, amplitude = 0.3 }
"""
LOWER_BOUND = 0.3958117144409615  # Over all schedules, however many steps.
TARGET_SECONDS = 30


def with_casadi() -> dict[str, float]:
    """The same problem written out by hand, by multiple shooting with five RK4 steps a week."""
    import casadi

    m, a, g, each = 0.02, 365 / 9.49, 100, 5
    count = 52 * each
    h, y, t, rate = 1 / count, casadi.SX.sym("y", 2), casadi.SX.sym("t"), casadi.SX.sym("rate")

    def field(t: casadi.SX, y: casadi.SX) -> casadi.SX:
        r = y[0] * a * 1800 * (1 + 0.3 * casadi.cos(2 * math.pi * t)) / ((m + a) * (m + g))
        return casadi.vertcat(m - (m + rate) * y[0], (m + a) * (r - y[1]))

    k1 = field(t, y)
    k2 = field(t + h / 2, y + h / 2 * k1)
    k3 = field(t + h / 2, y + h / 2 * k2)
    step = casadi.Function("step", [t, y, rate], [y + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(t + h, y + h * k3))])

    problem = casadi.Opti()
    states, rates = problem.variable(2, count), problem.variable(1, 52)
    after = step.map(count)(casadi.DM(range(count)).T * h, states, rates[0, [i // each for i in range(count)]])
    problem.minimize(casadi.sum2(rates) / 52)
    problem.subject_to(after == casadi.horzcat(states[:, 1:], states[:, 0]))
    problem.subject_to(states[1, :] <= 0.99)
    problem.subject_to(problem.bounded(0, rates, 5))
    problem.set_initial(rates, 0.5)
    problem.set_initial(states[0, :], m / (m + 0.5))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return {"cost": float(problem.solve().value(problem.f))}


def timed(name: str, arguments: list[str], cache: Path) -> float:
    wall, cpu = time.perf_counter(), sum(os.times()[2:4])
    environment = os.environ | {"JAXSEIR_CACHE": str(cache)}
    output = subprocess.run([sys.executable, *arguments], env=environment, stdout=subprocess.PIPE, check=True).stdout
    wall, cpu, cost = time.perf_counter() - wall, sum(os.times()[2:4]) - cpu, json.loads(output)["cost"]
    print(
        f"{name:22} {wall:6.1f} s  ({cpu:5.1f} s of CPU)  cost {cost:.7f}, {cost / LOWER_BOUND - 1:.3%} over the bound"
    )
    return wall


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "plan.toml").write_text(SCENARIO)
        command = ["-m", "jaxseir", "design", str(folder / "plan.toml"), "--out", str(folder / "out")]
        cold, warm = (
            timed(f"jaxseir, {state} cache", [*command, "--overwrite", "--json"], folder / "cache")
            for state in ("empty", "full")
        )
        timed(
            "with optax.lbfgs()",
            [*command, "--overwrite", "--json", "--set", "design.optimiser=lbfgs"],
            folder / "other",
        )
        rival = timed("CasADi with IPOPT", [__file__, "--casadi"], folder / "cache")
        import jaxseir as js

        once_compiled(lambda: js.design(js.load(folder / "plan.toml"), simple=False), with_casadi)
    print(f"Time over CasADi's: {cold / rival:.1f} with an empty cache, {warm / rival:.1f} with a full one.")
    print(f"The target of {TARGET_SECONDS} s is {'met' if cold <= TARGET_SECONDS else 'missed'}.")
    return int(cold > TARGET_SECONDS)


if __name__ == "__main__":
    if sys.argv[1:] == ["--casadi"]:
        print(json.dumps(with_casadi()))
    else:
        sys.exit(main())
