"""The options of `orbits`."""

from dataclasses import dataclass

from jaxseir.options import File, Number, Options, Plain, Whole, option

#: The longest cycle that is looked for, in forcing periods.
LONGEST = 64


@dataclass(frozen=True)
class OrbitsOptions(Options):
    command = "orbits"

    vary: str | None = option(None, Plain('one PATH, such as "beta.amplitude"', str), "The PATH of one number.")
    start: object = option(None, Plain(), "One end of its range.")
    stop: object = option(None, Plain(), "The other end, above or below.")
    at: object = option(None, Plain(), "The value at which the first orbit is found. It is `start` unless given.")
    sweep: object = option(
        None,
        File(),
        "A sweep of this scenario over `vary`. Its attractors are then the first orbits, at its point nearest `at` "
        "that has any, and the result keeps its dots for the figure.",
    )
    period: int | None = option(
        None,
        Whole(1, LONGEST),
        "Begin only at an orbit of so many forcing periods. Without a sweep it may be unstable.",
    )
    attractor: int | None = option(None, Whole(0, 999), "Begin only at the sweep's attractor of this number.")
    max_period: int = option(8, Whole(1, LONGEST), "The longest doubled branch to follow, in forcing periods.")
    max_step: float = option(0.02, Number(1e-4, 0.2), "The longest step, as a share of the range.")
    max_points: int = option(1000, Whole(2, 100_000), "The most orbits on a branch in each direction.")
    transient: int = option(2000, Whole(2, 100_000), "The most forcing periods to wait for the first attractor.")
    tolerance: float = option(1e-7, Number(1e-11, 1e-5), "The relative error allowed in each forcing period.")
