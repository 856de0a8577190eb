"""The options of `fit`. Its section also takes every option of the case reader."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jaxseir.analyses.optimisers import OPTIMISER
from jaxseir.core.solvers import Solver
from jaxseir.errors import InputError, check_keys
from jaxseir.options import (
    SEED,
    Choice,
    Custom,
    File,
    Number,
    Options,
    PathTable,
    Plain,
    Switch,
    Whole,
    option,
    solver_option,
)
from jaxseir.readers.cases.options import CaseOptions

if TYPE_CHECKING:
    import optax

#: The keys that only a series under [fit.series] has, and those that it has in common with [fit].
OWN_KEYS = ("set", "free", "alongside")
_SERIES_KEYS = ("data", "observe", "tested", "group", "place", "by", "likelihood", "reporting", "dispersion")


@dataclasses.dataclass(frozen=True)
class FitOptions(Options):
    """The options of `fit`. `reading` holds those options of the case reader that were given."""

    command = "fit"

    reading: dict[str, object]
    data: object = option(
        None, File(), "The name of a case file. In Python it may also be a DataFrame, or what `jaxseir.cases` returned."
    )
    observe: str | list[str] | None = option(
        None,
        Plain("a name, or a list of names", str, list),
        "The name of what the data count. A flow is counted over the interval of each row, as incidence is. A "
        "compartment or an output is read at the time of each row, as prevalence is. The items of a list are added "
        "together.",
    )
    tested: str | None = option(
        None,
        Plain("a column's name", str),
        "For a survey, the name of the column that says how many people were tested. The counts are then the "
        "numbers who tested positive, and the likelihood is binomial.",
    )
    group: str | None = option(
        None,
        Custom(lambda value, _: str(value), str, int),
        'The group that the data count, or a range of ages such as "1-4". By default they count all groups together.',
    )
    place: str | None = option(
        None,
        Custom(lambda value, _: str(value), str, int),
        "The place that the data count. By default they count all places together.",
    )
    by: str | None = option(
        None,
        Plain("the name of a column", str),
        'The column that names the place of each row, or "columns" if each place has a column. Each place in the data '
        "is then a series. A PATH in `free` or `priors` that ends in `[*]` has a value for each of them.",
    )
    likelihood: object = option(
        "negative_binomial",
        Custom(lambda value, _: value, str),
        'The distribution of each count about its mean: "negative_binomial", "poisson", "least_squares", or for a '
        'survey "binomial". A stochastic fit also takes the name of one of the model\'s own `likelihoods`, or a '
        "function `density(count, mean, p)` that returns the log-likelihood of one count.",
    )
    process: str = option(
        "deterministic",
        Choice("deterministic", "stochastic"),
        'Either "deterministic" or "stochastic". A stochastic model moves whole people at random, and is fitted '
        "with a particle filter.",
    )
    particles: int = option(2000, Whole(10, 1_000_000), "The number of particles in each filter of a stochastic fit.")
    iterations: int = option(
        40, Whole(0, 10_000), "The number of passes that iterated filtering makes over the data in a stochastic fit."
    )
    reporting: object = option(
        None,
        Plain(),
        "The share of the observed quantity that is reported. If it is in `free`, this is the first guess at it. "
        "By default it is 1.",
    )
    dispersion: object = option(
        None,
        Plain(),
        "The negative binomial's k, for which the variance is mean + mean² / k. By default it is estimated.",
    )
    start: object = option(
        None,
        Plain(),
        "The time at which the initial state applies. By default it is the `start` that the scenario sets, or else "
        "the start of the first row of data.",
    )
    holdout: object = option(
        None,
        Plain(),
        'A length of time at the end of the data, such as "2 years", that is left out of the fit and used to score '
        "its forecast.",
    )
    free: dict[str, object] = option(
        {},
        PathTable(),
        "The values to estimate, as a dict that gives the bounds `[low, high]` of each. A key is a PATH, "
        '"reporting" or "dispersion".',
    )
    series: dict[str, Mapping[str, object]] = option(
        {},
        PathTable(nested=True),
        "Further series to fit together, as a dict by name. Each may have its own `data`, `observe` and "
        "`likelihood`, and its own values to `set` or to `free`.",
    )
    priors: dict[str, object] = option(
        {},
        PathTable(nested=True),
        "A prior distribution for any of the free values, as a dict by PATH. If there is one, the posterior is "
        "sampled.",
    )
    posterior: bool | None = option(
        None, Switch(), "Whether to sample the posterior. By default it is sampled if there are priors."
    )
    chains: int = option(4, Whole(2, 64), "The number of chains with which the posterior is sampled.")
    samples: int = option(
        1000,
        Whole(20, 100_000),
        "The number of samples that are kept from each chain. About half as many come before them, to tune the "
        "sampler.",
    )
    widen: float | None = option(
        None,
        Number(1, 1000),
        "The factor by which all intervals are widened, to allow for counts that are not independent. By default "
        "it is estimated from the residuals.",
    )
    caveats: list[str] | None = option(
        None,
        Plain("a list of sentences", list),
        "The warnings of the fit that wrote this scenario, which other commands repeat. `fit` writes this key itself.",
    )
    site: str | None = option(
        None,
        Plain("the name of a series", str),
        "The series of a joint fit, such as a town, to which this scenario belongs. `fit` writes this key itself, "
        "so that other commands take the right draws.",
    )
    end: float | None = option(
        None,
        Plain("a time in years", int, float),
        "The time at which the data of the fit that wrote this scenario end. `compare` and `design` go on from there. "
        "`fit` writes this key itself.",
    )
    starts: int | None = option(
        None,
        Whole(1, 100_000),
        "The number of starting points of the search. By default the search goes on until enough of them reach the "
        "same optimum, or until it has done its most work. In a stochastic fit it is the number of swarms of "
        "particles, by default 4.",
    )
    seed: int = option(
        0, SEED, "The seed of the starting points, the draws and the particles. The same seed gives the same result."
    )
    draws: int = option(
        400,
        Whole(20, 10_000),
        "The number of sets of values that are drawn from the likelihood or the posterior. They give the bands, "
        "and carry the uncertainty to other commands.",
    )
    profile: bool | str | list[str] = option(
        False,
        Plain("true, false or PATHs", bool, str, list),
        "Which intervals to take from the profile likelihood: True for all of them, or a list of PATHs. That is "
        "slower than the normal approximation, and more reliable.",
    )
    thresholds: bool = option(True, Switch(), "Whether to report r0 and the critical coverage, with their intervals.")
    optimiser: "optax.GradientTransformation | None" = option(
        None,
        OPTIMISER,
        "An Optax optimiser, or its name and settings, which then makes the whole search. By default that is Levenberg "
        "and Marquardt's method, or past 64 free values Optax's L-BFGS.",
    )
    solver: "Solver | None" = solver_option()

    @property
    def samples_posterior(self) -> bool:
        return bool(self.priors) if self.posterior is None else self.posterior

    @property
    def is_stochastic(self) -> bool:
        return self.process == "stochastic"

    @classmethod
    def allowed_keys(cls) -> list[str]:
        return [*cls.declared(), *CaseOptions.model_fields]

    @classmethod
    def check_section(cls, section: Mapping[str, object]) -> None:
        super().check_section(section)
        _reading(section)
        for name, given in _series_of(section).items():
            check_series(name, given)

    @classmethod
    def with_files(cls, section: Mapping[str, object], change: Callable[[str], str]) -> dict[str, object]:
        series = {name: cls.with_files(given, change) for name, given in _series_of(section).items()}  # type: ignore[arg-type]
        return super().with_files(section, change) | ({"series": series} if series else {})

    @classmethod
    def read(cls, asked: Mapping[str, object]) -> "FitOptions":
        """Check the options of the fit and those of the case reader."""
        cls.check_keys(asked)
        return cls.of(asked, reading=_reading(asked))


def check_series(name: str, given: object) -> None:
    """Check the name and the keys of one section under [fit.series]."""
    place = f"fit.series.{name}"
    if not isinstance(given, Mapping) or not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"{place} must be a section whose name is one word, as in [fit.series.deaths].")
    check_keys(place, given, (*_SERIES_KEYS, *OWN_KEYS, *CaseOptions.model_fields))
    for key, value in given.items():
        if key in ("set", "free") and not isinstance(value, Mapping):
            raise InputError(f"{place}.{key} = {value!r}. Give a table whose keys are PATHs.")


def _series_of(section: Mapping[str, object]) -> Mapping[str, object]:
    return series if isinstance(series := section.get("series"), Mapping) else {}


def _reading(section: Mapping[str, object]) -> dict[str, object]:
    given = {key: value for key, value in section.items() if key in CaseOptions.model_fields}
    try:
        return CaseOptions.checked(given).model_dump(exclude_none=True)
    except InputError as error:
        raise InputError(f"fit.{str(error).replace('`', '', 2)}") from None
