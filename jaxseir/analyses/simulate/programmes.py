"""What is added to the simulation of a scenario that has ages or campaigns."""

from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses import immunity
from jaxseir.analyses.blurring import blur_of, harms_of, warn_of_blur
from jaxseir.analyses.immunity import Immunity
from jaxseir.analyses.simulate.result import Trajectory
from jaxseir.scenario import Scenario
from jaxseir.scenario.data import is_about_campaigns
from jaxseir.summaries import Summary
from jaxseir.system.pyramid import has_ageing

if TYPE_CHECKING:
    import xarray


def check_harms(scenario: Scenario, run: Trajectory) -> None:
    """Warn if the bands of age put a run's deaths or outcomes out."""
    if has_ageing(scenario) and (harms := harms_of(scenario)):
        errors = blur_of(scenario, harms, run.flows | run.compartments, float(run.time[-1]))
        warn_of_blur(scenario, {(harm, ""): error for harm, error in errors.items()})


def immunity_of(scenario: Scenario, run: Trajectory) -> Immunity | None:
    """Return a run's immunity, unless nobody would ask for it, or the model has taken its names."""
    names = {"effective_r"}
    if not (is_about_campaigns(scenario) and immunity.has_effective_r(scenario)) or names & {
        *run.compartments,
        *run.flows,
        *run.outputs,
    }:
        return None
    return Immunity.of(scenario, np.asarray(run.time), run.flows | run.compartments)


def with_immunity(
    scenario: Scenario, result: "xarray.Dataset", summary: Summary, each: list[Immunity | None]
) -> tuple["xarray.Dataset", Summary]:
    """Add the immunity of one run to its result and its summary, or that of several as their median and their band."""
    if each[0] is None:
        return result, summary
    draws = Immunity(*map(np.stack, zip(*each, strict=True)))
    series = {name: ("time", *each) for name, each in immunity.as_series(scenario, draws).items()}
    return result.assign(series), summary | {"immunity": immunity.summarised(scenario, result["time"].values, draws)}
