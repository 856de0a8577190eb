"""The keys of [fit]: those that read the case file, and these."""

from typing import Any, Literal

from pydantic import Field, StrictBool, StrictInt, StrictStr

from jaxseir.io.cases.options import CaseOptions


class FitSection(CaseOptions):
    data: StrictStr | None = None
    observe: str | list[str] | None = None
    group: str | None = None
    likelihood: Literal["negative_binomial", "poisson", "least_squares"] = "negative_binomial"
    reporting: Any = None
    dispersion: Any = None
    start: Any = None
    holdout: Any = None
    free: dict[str, Any] | None = None
    starts: StrictInt | None = Field(default=None, ge=1, le=100_000)
    seed: StrictInt = Field(default=0, ge=0)
    draws: StrictInt = Field(default=120, ge=20, le=2_000)
    profile: StrictBool | str | list[str] = False
    thresholds: StrictBool = True
