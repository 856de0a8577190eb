"""What a fit has found, by either kind of process, before it is put into a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.fit.derived import Limits
from jaxseir.analyses.fit.profiles import Point, Profile
from jaxseir.analyses.fit.space import Space
from jaxseir.analyses.fit.uncertainty import Spread
from jaxseir.numerics.descent import Points
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import xarray

#: The dimensions and the values of one variable of a dataset, and perhaps its attributes.
Variable = tuple[object, ...]


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Points are in the coordinates of the fit's space.

    Attributes:
        u: The estimates.
        log_likelihood: Its value there.
        spread: The normal approximation there.
        limits: Each coordinate's 95% interval.
        methods: How each interval was found: "normal", "profile", "posterior", or "rough" for a poor approximation.
        of_functions: How to find the interval of a function of the free values.
        draws: Points that the data support.
        sample: Makes such draws with a given widening, unless they are a posterior's.
        last_states: For each draw, the compartments at the end of each site's data.
        rows: What was found for every row of the data.
        details: The fields of the summary that only this kind of fit has.
        doubts: What limits the estimates. A scenario that is made from them carries these on.
        remarks: What else a reader should know.
        variables: The variables of the dataset that only this kind of fit has.
        groups: Further datasets, for ArviZ.
    """

    u: Point
    log_likelihood: float
    spread: Spread
    limits: Float[np.ndarray, "2 coordinate"]
    methods: list[str]
    of_functions: Limits
    draws: Points
    sample: Callable[[float], Points] | None
    last_states: Float[np.ndarray, "draw site row"]
    rows: dict[str, np.ndarray]
    details: Summary
    doubts: list[str]
    remarks: list[str]
    variables: dict[str, Variable]
    groups: dict[str, "xarray.Dataset"] = field(default_factory=dict)


def profile_curves(space: Space, profiles: Mapping[int, Profile]) -> dict[str, Variable]:
    """Return the value and the drop at each point of each profile."""
    if not profiles:
        return {}
    value, drop = np.full((2, space.size, max(len(profile.drop) for profile in profiles.values())), np.nan)
    for i, profile in profiles.items():
        value[i, : len(profile.drop)], drop[i, : len(profile.drop)] = space.values(profile.points)[:, i], profile.drop
    return {"profile_value": (("parameter", "point"), value), "profile_drop": (("parameter", "point"), drop)}
