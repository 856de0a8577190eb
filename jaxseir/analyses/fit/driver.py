"""`fit` and `log_likelihood`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxseir.analyses.fit.estimate import estimate
from jaxseir.analyses.fit.filtering import of_one_filter
from jaxseir.analyses.fit.inputs import prepare
from jaxseir.analyses.fit.likelihood import of_scenario
from jaxseir.analyses.fit.objective import Objective
from jaxseir.analyses.fit.options import FitOptions
from jaxseir.analyses.fit.result import Fit
from jaxseir.analyses.fit.space import OBSERVATION, Space
from jaxseir.arrays import Scalar, Value, traced
from jaxseir.errors import InputError, InputWarning, suggest
from jaxseir.readers.cases import CaseOptions, Cases
from jaxseir.scenario import Scenario, resolve
from jaxseir.scenario.scenario import replaced
from jaxseir.scenario.settings import Settings
from jaxseir.units import quantity, scalar

if TYPE_CHECKING:
    import pandas

    Data: TypeAlias = str | os.PathLike[str] | pandas.DataFrame | Cases

#: The bounds of a dispersion that is neither given nor freed.
_DISPERSION = [0.01, 10_000]


@FitOptions.documents
def fit(
    scenario: Scenario,
    data: "Data | None" = None,
    *,
    free: Mapping[str, object] | None = None,
    observe: str | Sequence[str] | None = None,
    likelihood: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: object,
) -> Fit:
    """Estimate the `free` values of a scenario from a series of counts, by maximum likelihood.

    The scenario holds the values that stay fixed, and a first guess at the others. `progress` is called with the work
    done and its total. Any option of `jaxseir.cases` may be given too.
    """
    if traced(scenario):
        raise InputError("fit cannot run under jit, vmap or grad. Use log_likelihood, which can.")
    asked = _asked(scenario, data, options | {"free": free, "observe": observe, "likelihood": likelihood})
    checked = FitOptions.read(asked)
    bounds = _bounds(checked)
    space = Space.of(scenario, bounds)
    fixed = {key: scalar(asked.get(key, 1), unit, f"fit.{key}", positive=True) for key, unit in OBSERVATION.items()}
    profile = _profiled(scenario, checked.profile, space)
    scenario, series = prepare(scenario, data, checked)
    if len(series.fitted) <= space.size:
        raise InputError(
            f"fit.data has {len(series.fitted)} counts to fit, for {space.size} free values. "
            "Give more rows, or free fewer."
        )
    if not series.count[series.fitted].any():
        raise InputError(f"Every count in {series.column!r} is 0, so there is nothing to fit. Choose other rows.")
    _check_infection(scenario, space)
    if not isinstance(asked.get("optimiser"), str | Mapping):  # A file could not hold it.
        asked.pop("optimiser", None)
    scenario = replaced(scenario, settings=Settings(dict(scenario.settings) | {"fit": asked | {"free": bounds}}))
    with np.errstate(all="ignore"):  # Much of a box overflows, and such points count as unsolved.
        return estimate(Objective(scenario, space, series, fixed), checked, profile, progress or (lambda *_: None))


def log_likelihood(
    scenario: Scenario,
    data: "Data | None" = None,
    *,
    reporting: object = None,
    dispersion: object = None,
    observe: str | Sequence[str] | None = None,
    likelihood: str | Callable[..., Value] | None = None,
    particles: int | None = None,
    seed: int | None = None,
    **options: object,
) -> Scalar:
    """Return the log-likelihood of a scenario with all its constants, or minus infinity where it cannot be solved.

    It is pure, and works under `jit`, `vmap` and `grad` in the scenario's values, `reporting` and `dispersion`. The
    arguments are those of `fit`. Under least squares it is that of normal errors at their best variance.

    With `particles`, or with process = "stochastic", it is one particle filter's estimate for the model by chance. Each
    `seed` gives another, and the spread between them is the Monte Carlo error. That estimate refuses `grad`.
    """
    call = {
        "observe": observe,
        "likelihood": likelihood,
        "particles": particles,
        "seed": None if traced(seed) else seed,
    }
    if particles is not None and options.setdefault("process", "stochastic") != "stochastic":
        raise InputError(f"particles is given, but process = {options['process']!r}. Leave out one of them.")
    checked = FitOptions.read(_asked(scenario, data, options | call))
    reporting = checked.reporting if reporting is None else reporting
    dispersion = checked.dispersion if dispersion is None else dispersion
    if checked.likelihood == "negative_binomial" and dispersion is None:
        raise InputError("negative_binomial needs a dispersion. Pass dispersion=, or set it under [fit].")
    values = [_one_number(reporting, "reporting")], [_one_number(dispersion, "dispersion")]
    scenario, series = prepare(scenario, data, checked)
    if checked.by_chance:
        fixed = {name: value for name, (value,) in zip(OBSERVATION, values, strict=True)}
        return of_one_filter(scenario, series, fixed, checked.particles, checked.seed if seed is None else seed)
    return of_scenario(scenario, [series], *values)


def _asked(scenario: Scenario, data: object, call: dict[str, object]) -> dict[str, object]:
    """Return [fit] as it would stand in a file that asks for the same."""
    FitOptions.check_keys(call)
    asked = FitOptions.asked(scenario, {key: v if key == "optimiser" else _plain(v) for key, v in call.items()})
    if isinstance(data, str | os.PathLike):
        asked["data"] = os.path.abspath(data)
    elif data is not None:
        asked.pop("data", None)
    if isinstance(data, Cases) and (late := [key for key in call if key in CaseOptions.model_fields and call[key]]):
        raise InputError(f"{late[0]} is given, but the data have been read already. Pass it to jaxseir.cases.")
    return asked


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _one_number(value: object, name: str) -> Value:
    if not traced(value):
        return np.asarray(scalar(1 if value is None else value, OBSERVATION[name], name, positive=True))
    if (array := quantity(value, OBSERVATION[name], name)).ndim:
        raise InputError(f"{name} has the shape {array.shape}. Give one number, and vmap over many.")
    return array


def _bounds(options: FitOptions) -> dict[str, object]:
    """Return the bounds of each free value, with the dispersion among them if the family needs one."""
    bounds = dict(options.free)
    if not bounds:
        raise InputError('Nothing is free to fit. Add PATH = [low, high] under [fit.free], as in "beta" = [100, 3000].')
    if options.likelihood == "negative_binomial" and options.dispersion is None:
        bounds.setdefault("dispersion", _DISPERSION)
    if options.likelihood != "negative_binomial" and bounds.pop("dispersion", None) is not None:
        warnings.warn(f"{options.likelihood} has no dispersion, so it is not fitted.", InputWarning, stacklevel=3)
        if not bounds:
            raise InputError("Nothing else is free to fit. Add PATH = [low, high] under [fit.free].")
    return bounds


def _check_infection(scenario: Scenario, space: Space) -> None:
    sources = [f"initial.{name}" for name in scenario.model.infected] + scenario.model.import_parameters
    if any(resolve(scenario, path).overlaps(resolve(scenario, source)) for path in space.paths for source in sources):
        return
    if all(isinstance(value := scenario.get(path), np.ndarray) and not value.any() for path in sources):
        raise InputError(f"Nobody is ever infected: {', '.join(sources)} are all 0. Raise one, or free it.")


def _profiled(scenario: Scenario, profile: bool | str | list[str], space: Space) -> list[int]:
    """Return the coordinates that the option `profile` names."""
    if isinstance(profile, bool):
        return list(range(space.size * profile))

    def names(wanted: str, name: str) -> bool:
        if wanted in OBSERVATION or name in OBSERVATION:
            return wanted == name
        try:
            return resolve(scenario, wanted).overlaps(resolve(scenario, name))
        except InputError:
            return False

    wanted = [profile] if isinstance(profile, str) else profile
    for path in wanted:
        if not any(names(path, name) for name in space.names):
            raise InputError(
                f"fit.profile names {path!r}, which is not free. {suggest(path, [f.path for f in space.free])}"
            )
    return [i for i, name in enumerate(space.names) if any(names(path, name) for path in wanted)]
