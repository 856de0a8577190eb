"""`jaxseir simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, Flags, Outcome, run
from jaxseir.errors import ComputationError

if TYPE_CHECKING:
    from jaxseir.scenario import Scenario


def simulate(scenario: Path, /, *, flags: Flags = DEFAULT_FLAGS) -> None:
    """Solve a scenario over time.

    Args:
        scenario: A scenario file; [simulate] sets the duration, the reports and the solver.
    """
    run("simulate", scenario, flags, _compute)


def _compute(scenario: "Scenario", folder: Path) -> Outcome:
    import numpy as np

    from jaxseir.analyses.simulate.driver import simulate
    from jaxseir.units import people

    model, trajectory = scenario.model, simulate(scenario)
    result = trajectory.to_xarray()
    time = result["time"].values
    by_time = {name: variable.values.reshape(len(time), -1) for name, variable in result.items()}
    if not trajectory.ok:
        reached = time[np.isfinite(by_time[model.susceptible]).all(axis=1)].max(initial=0)
        raise ComputationError(f"The solver gave up after {reached:g} years: {trajectory.why_not_ok()}")
    logs = np.hstack([by_time[f"log10_{name}"] for name in model.infected]) * np.log(10)
    infected = np.logaddexp.reduce(logs, axis=1) / np.log(10)
    totals = {name: by_time[name].sum() for name in result if name in trajectory.flows}
    infections = sum(totals[name] for name in result.attrs["infections"].split())
    peak, trough = int(infected.argmax()), int(infected.argmin())
    summary = {
        "duration": time[-1],
        "final": {name: result[name].values[-1] for name in model.compartments},
        "totals": totals,
        "peak_infected": 10 ** infected[peak],
        "peak_time": time[peak],
        "log10_trough": infected[trough],
        "trough_time": time[trough],
    }
    lines = [
        f"{model.name} over {time[-1]:g} years, at {len(time):,} times: {infections:,.0f} infections.",
        "At the end: " + ", ".join(f"{name} = {by_time[name][-1].sum():,.7g}" for name in model.compartments),
    ]
    if np.isfinite(infected[peak]):
        lines.append(
            f"Of the times reported, most are infected at year {time[peak]:.4g} ({people(infected[peak])}) "
            f"and fewest at year {time[trough]:.4g} ({people(infected[trough])})."
        )
        if infected[trough] < 0 and np.isfinite(infected[trough]):
            lines.append("That is below one person: a real population would have lost the infection.")
    else:
        lines.append(f"Nobody is ever infected. To seed an epidemic, set initial.{model.infected[-1]}.")
    return Outcome(result, result.to_dataframe().reset_index(), summary, lines)
