"""The options of `orbits`."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError
from jaxseir.options import Custom, File, Number, Options, Plain, Whole, option, solver_option

#: The longest cycle that is looked for, in forcing periods.
LONGEST = 64
#: The most runs of a map. Only `points` and `starts` together can pass it, since neither does with the other's default.
MOST_RUNS = 250_000


@dataclass(frozen=True)
class SecondOptions(Options):
    """The second PATH, through which each bifurcation is followed."""

    command = "orbits.second"

    vary: str | None = option(None, Plain('one PATH, such as "beta.mean"', str), "The PATH of the second number.")
    start: object = option(None, Plain(), "One end of its range.")
    stop: object = option(None, Plain(), "The other end of its range.")
    points: int | None = option(None, Whole(0, 150), "The map's points along each PATH. With 0 there is no map.")
    starts: int | None = option(None, Whole(1, 400), "The initial states at each point of the map.")

    @classmethod
    def read(cls, value: object, place: str) -> "SecondOptions":
        if not isinstance(value, Mapping):
            raise InputError(f'{place} = {value!r}. Give a table, as in {{ vary = "beta.mean", start = 1, stop = 9 }}.')
        cls.check_keys(value)
        options = cls.of(value)
        if (runs := (options.points or 0) ** 2 * (options.starts or 1)) > MOST_RUNS:
            raise InputError(f"{place}.points and starts ask for {runs:,} runs. Keep to {MOST_RUNS:,}.")
        return options


@dataclass(frozen=True)
class OrbitsOptions(Options):
    command = "orbits"

    vary: str | None = option(
        None,
        Plain('one PATH, such as "beta.amplitude"', str),
        'The PATH of the one number to vary, such as "beta.amplitude".',
    )
    start: object = option(None, Plain(), "One end of the range over which that number is varied.")
    stop: object = option(None, Plain(), "The other end of the range. It may be above or below `start`.")
    at: object = option(None, Plain(), "The value at which the first orbit is sought. By default it is `start`.")
    sweep: object = option(
        None,
        File(),
        "The result of a sweep of this scenario over the same PATH. The first orbits are then that sweep's "
        "attractors, taken at the point nearest to `at` that has any. The figure shows the sweep behind the "
        "branches.",
    )
    period: int | None = option(
        None,
        Whole(1, LONGEST),
        "The length, in forcing periods, that the first orbit must have. Without a sweep, such an orbit is found "
        "even if it is unstable. By default any length will do.",
    )
    attractor: int | None = option(
        None,
        Whole(0, 999),
        "The number of the sweep's attractor at which to begin. By default all of them are followed.",
    )
    max_period: int = option(
        8, Whole(1, LONGEST), "The length, in forcing periods, of the longest cycle to follow after a period doubling."
    )
    max_step: float = option(
        0.02, Number(1e-4, 0.2), "The longest step between neighbouring orbits, as a share of the range."
    )
    max_points: int = option(
        1000, Whole(2, 100_000), "The largest number of orbits to compute on a branch in each direction."
    )
    transient: int = option(
        2000,
        Whole(2, 100_000),
        "The largest number of forcing periods to simulate while waiting for the scenario to settle on its first "
        "orbit.",
    )
    tolerance: float = option(
        1e-7, Number(1e-11, 1e-5), "The relative error that is allowed in solving each forcing period."
    )
    second: SecondOptions | None = option(
        None,
        Custom(SecondOptions.read, Mapping),
        "A second PATH through which to follow each bifurcation, as a dict of `vary`, `start` and `stop`. A coarse "
        "sweep of both PATHs then finds the cycles that one start never meets. Its `points` along each PATH, of which "
        "0 leaves it out, and its `starts` may be given too.",
    )
    solver: "Solver | None" = solver_option()
