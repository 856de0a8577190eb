"""The keys of [design]. `design` itself checks their values."""

from typing import Any

from jaxseir.io.sections import Section


class DesignSection(Section):
    objective: str | None = None
    constraint: str | None = None
    limit: Any = None
    budget: Any = None
    steps: int | None = None
    max_rate: Any = None
    pulses: int | None = None
    max_fraction: Any = None
    period: Any = None
    barred: list[Any] | None = None
    free: dict[str, Any] | None = None
    prices: dict[str, Any] | None = None
    robust: dict[str, Any] | None = None
    rate: str | None = None
    starts: int | None = None
    seed: int | None = None
