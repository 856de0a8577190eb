"""The keys of [orbits]. `orbits` itself checks their values."""

from typing import Any

from jaxseir.io.sections import Section


class OrbitsSection(Section):
    vary: str | None = None
    start: Any = None
    stop: Any = None
    at: Any = None
    sweep: str | None = None
    period: int | None = None
    attractor: int | None = None
    max_period: int | None = None
    max_step: float | None = None
    max_points: int | None = None
    transient: int | None = None
    tolerance: float | None = None
