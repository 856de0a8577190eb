"""The options of `fit`. Its section also takes every option of the case reader."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jaxseir.analyses.optimisers import OPTIMISER
from jaxseir.errors import InputError, suggest
from jaxseir.options import SEED, Choice, Custom, File, Number, Options, PathTable, Plain, Switch, Whole, option
from jaxseir.readers.cases.options import CaseOptions

if TYPE_CHECKING:
    import optax

#: The keys that only a series under [fit.series] has, and those that it has in common with [fit].
OWN_KEYS = ("set", "free", "alongside")
_SERIES_KEYS = ("data", "observe", "tested", "group", "likelihood", "reporting", "dispersion")


@dataclasses.dataclass(frozen=True)
class FitOptions(Options):
    """`reading` holds those options of the case reader that were given."""

    command = "fit"

    reading: dict[str, object]
    data: object = option(None, File(), "A case file. In Python also a DataFrame, or what `jaxseir.cases` returned.")
    observe: str | list[str] | None = option(
        None,
        Plain("a name, or a list of names", str, list),
        "The flow that is counted over each interval, or the compartment that is read at each time. A list is summed.",
    )
    tested: str | None = option(
        None,
        Plain("a column's name", str),
        "For a survey, the column of how many were tested. The counts are positives.",
    )
    group: str | None = option(None, Custom(lambda value, _: str(value), str, int), "The one group that is observed.")
    likelihood: object = option(
        "negative_binomial",
        Custom(lambda value, _: value, str),
        'How the counts scatter. It may also be "poisson" or "least_squares", or by chance one of the model\'s own '
        "`likelihoods` or such a function.",
    )
    process: str = option(
        "deterministic", Choice("deterministic", "stochastic"), "Whether the model runs by chance, in whole people."
    )
    particles: int = option(2000, Whole(10, 1_000_000), "The particles of each filter, for a stochastic process.")
    iterations: int = option(40, Whole(0, 10_000), "The passes of iterated filtering, for a stochastic process.")
    reporting: object = option(
        None, Plain(), "The share that is reported, or a first guess at it. It is 1 unless given."
    )
    dispersion: object = option(None, Plain(), "The negative binomial's k. It is estimated unless given.")
    start: object = option(None, Plain(), "The time of the initial state. It is the first row's start unless given.")
    holdout: object = option(None, Plain(), "The time at the end of the data that is forecast instead of fitted.")
    free: dict[str, object] = option(
        {}, PathTable(), '[low, high] for each PATH to estimate, "reporting" and "dispersion".'
    )
    series: dict[str, Mapping[str, object]] = option(
        {}, PathTable(nested=True), "Further series by name, each with its own file and what it observes."
    )
    priors: dict[str, object] = option(
        {}, PathTable(nested=True), "A distribution for any of the free values. With one, the posterior is sampled."
    )
    posterior: bool | None = option(None, Switch(), "Whether to sample the posterior. It is done if there are priors.")
    chains: int = option(4, Whole(2, 64), "The chains of the posterior's sampler.")
    samples: int = option(1000, Whole(20, 100_000), "The draws of each chain, after half as many to tune it.")
    widen: float | None = option(
        None, Number(1, 1000), "The factor by which intervals are widened. Unless given, the residuals decide it."
    )
    caveats: list[str] | None = option(
        None, Plain("a list of sentences", list), "What limits the fit that wrote this scenario. Commands warn of each."
    )
    site: str | None = option(
        None,
        Plain("the name of a series", str),
        "Which site of a joint fit this scenario is, for the sake of its draws.",
    )
    starts: int | None = option(None, Whole(1, 100_000), "The starts of the search. Unless given, as many as it needs.")
    seed: int = option(0, SEED, "The seed of the starts, the draws and the particles.")
    draws: int = option(400, Whole(20, 10_000), "The scenarios that are drawn from the likelihood.")
    profile: bool | str | list[str] = option(
        False,
        Plain("true, false or PATHs", bool, str, list),
        "The values whose intervals come from the profile likelihood.",
    )
    thresholds: bool = option(True, Switch(), "Whether to report r0 and the critical coverage.")
    optimiser: "optax.GradientTransformation | None" = option(
        None, OPTIMISER, "An Optax optimiser for the descent, in place of L-BFGS with our line search."
    )

    @property
    def samples_posterior(self) -> bool:
        return bool(self.priors) if self.posterior is None else self.posterior

    @property
    def by_chance(self) -> bool:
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
    for key, value in given.items():
        if key not in (known := (*_SERIES_KEYS, *OWN_KEYS, *CaseOptions.model_fields)):
            raise InputError(f"Unknown key {place}.{key}. {suggest(key, known)}")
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
