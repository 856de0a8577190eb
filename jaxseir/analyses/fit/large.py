"""A fit of more values than a second-order method can afford, such as the weights of a network.

It gives the best values that Optax finds, and no intervals. The data seldom identify so many values, and the normal
approximation is then no guide to the curves that they support.
"""

from collections.abc import Callable

import numpy as np

from jaxseir.analyses.blocks.journal import Journal
from jaxseir.analyses.fit import diagnosis
from jaxseir.analyses.fit.derived import NoLimits
from jaxseir.analyses.fit.estimate import accurately, fitted_rows
from jaxseir.analyses.fit.findings import Findings
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.search import Found, search
from jaxseir.analyses.fit.space import MOST_WITH_INTERVALS
from jaxseir.analyses.fit.uncertainty import Spread


def estimate_large(
    objective: Objective, options: FitOptions, journal: Journal, progress: Callable[[float], None]
) -> Findings:
    """Run a fit of a large space, whose options have been checked."""
    evidence, size = objective.evidence, objective.space.size
    found = journal.step(
        "search",
        Found,
        lambda: search(objective, evidence.guess(), options, lambda done, total: progress(done / total)),
    )
    objective.refinement = int(found.refinement)
    best, draws = accurately(objective, found.u), found.u[None]
    true, last_states = objective.whole_runs(draws)
    points, curves = (np.repeat(each, options.draws, axis=0) for each in (draws, true))
    doubts = [
        f"With {size:,} free values, past {MOST_WITH_INTERVALS}, the fit has no intervals and no draws, and its band "
        "shows only the scatter of the counts. It is the optimum nearest the first guess, and may follow noise: test "
        "it with fit.holdout, and from other first guesses."
    ]
    if found.shortfall > 0:
        doubts.append("The log-likelihood was still rising at the last step. Fit again from the fitted scenario.")
    return Findings(
        u=best.u,
        log_likelihood=best.log_likelihood,
        spread=Spread(np.zeros((0, 0)), np.zeros((0, 0))),
        limits=np.full((2, size), np.nan),
        methods=[NoLimits.name] * size,
        of_functions=NoLimits(),
        draws=draws,
        sample=None,
        last_states=last_states,
        rows=fitted_rows(evidence, best, points, curves, options.seed),
        details={"starts": len(found.ends), "agreeing_starts": int(found.agreeing), "solver_error": best.error},
        doubts=doubts + diagnosis.of_solver(best.error),
        remarks=[],
        variables={"start_log_likelihood": ("search_start", found.ends)},
    )
