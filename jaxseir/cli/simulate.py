"""`jaxseir simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING

from jaxseir.cli.common import DEFAULT_FLAGS, Flags, Outcome, run
from jaxseir.cli.progress import Report
from jaxseir.errors import ComputationError
from jaxseir.summaries import Summary
from jaxseir.words import amount

if TYPE_CHECKING:
    from jaxseir.scenario import Scenario
    from jaxseir.system.system import System


def simulate(scenario: Path, /, *, flags: Flags = DEFAULT_FLAGS) -> None:
    """Solve a scenario over time.

    Args:
        scenario: A scenario file; [simulate] sets the duration, the reports and the solver.
    """
    run("simulate", scenario, flags, _compute)


def _compute(scenario: "Scenario", folder: Path, report: Report) -> Outcome:
    import numpy as np

    from jaxseir.analyses.simulate.driver import simulate
    from jaxseir.system.labels import describe_state, in_fractions
    from jaxseir.system.pyramid import check_pyramid
    from jaxseir.system.system import System
    from jaxseir.units import people

    model, trajectory = scenario.model, simulate(scenario)
    result = trajectory.to_xarray()
    time = result["time"].values
    by_time = {name: variable.values.reshape(len(time), -1) for name, variable in result.items()}
    if not trajectory.ok:
        reached = time[np.isfinite(by_time[model.susceptible]).all(axis=1)].max(initial=0)
        raise ComputationError(f"The solver gave up after {reached:g} years: {trajectory.why_not_ok()}")
    system, fractions = System.of(scenario), in_fractions(scenario)
    logs = np.hstack([by_time[f"log10_{name}"] for name in system.infected_people]) * np.log(10)
    infected = np.logaddexp.reduce(logs, axis=1) / np.log(10)
    totals = {name: by_time[name].sum() for name in result if name in trajectory.flows}
    immunised = sum(totals[name] for name in system.immunising)
    check_pyramid(scenario, {name: result[name].values[-1] for name in model.compartments}, "The run ends with")
    peak, trough = int(infected.argmax()), int(infected.argmin())
    summary: Summary = {
        "duration": time[-1],
        "initial": {name: result[name].values[0] for name in model.compartments},
        "final": {name: result[name].values[-1] for name in (*model.compartments, *model.outputs)},
        "totals": totals,
        "infections": sum(totals[name] for name in system.host_infection_flows),
        "doses_given": totals.get("doses_given", 0.0),
        "immunised": immunised,
        "peak_infected": 10 ** infected[peak],
        "peak_time": time[peak],
        "log10_trough": infected[trough],
        "trough_time": time[trough],
    }
    lines = [
        f"{model.name} over {time[-1]:g} years, at {len(time):,} times: {_infections(system, totals, fractions)}.",
        f"At the end: {describe_state(summary['final'])}",
    ]
    if summary["doses_given"] > 0:
        lines.append(
            f"{amount(summary['doses_given'], 6)} doses were given, and made {amount(immunised, 6)} people immune."
        )
    if np.isfinite(infected[peak]):
        most, fewest = (people(infected[index], fractions=fractions) for index in (peak, trough))
        lines.append(
            f"Of the times reported, most are infected at year {time[peak]:.4g} ({most}) "
            f"and fewest at year {time[trough]:.4g} ({fewest})."
        )
        if -np.inf < infected[trough] < 0 and not fractions:
            lines.append("That is below one person: a real population would have lost the infection.")
    else:
        lines.append(f"Nobody is ever infected. To seed an epidemic, set initial.{model.infected[-1]}.")
    return Outcome(result, result.to_dataframe().reset_index(), summary, lines, years=time[-1])


def _infections(system: "System", totals: Summary, fractions: bool) -> str:
    """Count the infections in words. Those of different populations, such as hosts and vectors, are not added up."""
    flows, counts = system.structure.flows, {}
    for population in system.structure.populations:
        if own := [name for name in system.infection_flows if flows[name].target in population.compartments]:
            count = sum(totals[name] for name in own)
            counts[", ".join(population.compartments)] = (
                f"{count:.4g} infections a head" if fractions else f"{count:,.0f} infections"
            )
    return "; ".join(f"{count} among {names}" if len(counts) > 1 else count for names, count in counts.items())
