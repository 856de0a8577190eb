"""The result of `compare`, and its summary."""

import json
from collections.abc import Collection
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.analyses.compare.value import TOLERANCE, Frontier, choices, discounted
from jaxseir.analyses.draws import BAND, Draws, spread_of
from jaxseir.analyses.glossary import with_long_names
from jaxseir.analyses.outcomes import DALYS, OUTCOME_COST
from jaxseir.analyses.prices import Prices
from jaxseir.scenario import Scenario
from jaxseir.summaries import Summary
from jaxseir.system.labels import in_fractions
from jaxseir.units import TIE

if TYPE_CHECKING:
    import xarray

_BY_DRAW, _OUTCOME = "_by_draw", "outcome_"


class Outcomes(NamedTuple):
    """What some runs gave. They are the options in order, or else the options of each draw in turn.

    Attributes:
        yearly: The totals of each series in each year.
        blur: The share by which the bands of age put each harm too high.
        r0: NaN where there is none.
        fewest: The fewest who are infected at any year's end.
        error: The steps' largest error, as a share of a series' mean.
        final: The first run's last state.
    """

    yearly: dict[str, Float[np.ndarray, "run year"]]
    blur: dict[str, Float[np.ndarray, " run"]]
    r0: Float[np.ndarray, " run"]
    fewest: Float[np.ndarray, " run"]
    error: Float[np.ndarray, " run"]
    final: dict[str, np.ndarray]


def variable_of(name: str) -> str:
    """Return what a result calls a harm. The user's own names are kept apart from ours."""
    return name if name in ("infections", "deaths", DALYS, OUTCOME_COST) else _OUTCOME + name


def outcomes_among(variables: Collection[Any]) -> list[str]:
    """Return the names of the outcomes that some variables count."""
    own = (name for name in variables if name.startswith(_OUTCOME) and name != OUTCOME_COST)
    return [name.removeprefix(_OUTCOME) for name in own if not name.endswith(("_averted", _BY_DRAW))]


def harms_among(variables: Collection[Any]) -> list[str]:
    """Return the harms that some variables count, from the one that says most to the one that says least."""
    return [*(name for name in (DALYS, "deaths") if name in variables), *outcomes_among(variables), "infections"]


def assemble(
    scenario: Scenario,
    options: CompareOptions,
    prices: Prices,
    outcomes: Outcomes,
    rounds: dict[str, list[Summary]],
    periodic: list[bool],
    draws: Draws | None,
) -> "xarray.Dataset":
    """Add the costs, and what each option averts, to the yearly totals. Over `draws`, take their means."""
    import xarray

    names, years = list(options.options), np.arange(options.duration)
    held = np.zeros((len(names), len(years)))
    for row, name in enumerate(names):
        for each in rounds[name]:
            held[row, int(each["time"] - scenario.start + TIE)] += each["coverage"] > 0
    each_draw = {key: values.reshape(-1, *held.shape) for key, values in outcomes.yearly.items()}
    routine, campaign = each_draw["routine_doses"], each_draw["campaign_doses"]
    each_draw |= {"doses_given": routine + campaign, "cost": np.asarray(prices.cost(routine, campaign, held[None]))}
    harms = list(map(variable_of, harms_among(each_draw)))
    each_draw |= {f"{key}_averted": _difference(each_draw[key][:, :1], each_draw[key]) for key in harms}
    costs = each_draw["cost"] + each_draw.get(OUTCOME_COST, 0)
    each_draw["extra_cost"] = _difference(costs, costs[:, :1])
    yearly = {key: values.mean(axis=0) for key, values in each_draw.items()} | {"rounds": held}

    r0, fewest = (each.reshape(-1, len(names)) for each in (outcomes.r0, outcomes.fewest))
    by_option = {"r0": r0.mean(axis=0), "fewest_infected": np.median(fewest, axis=0)}
    health_rate = options.discount_rate if options.health_discount_rate is None else options.health_discount_rate
    if "deaths" in yearly:
        deaths, averted = (discounted(yearly[key], health_rate)[:, -1] for key in ("deaths", "deaths_averted"))
        extra, averts = discounted(yearly["extra_cost"], options.discount_rate)[:, -1], averted > TOLERANCE * deaths[0]
        by_option["cost_per_death_averted"] = np.where(averts, extra / np.where(averts, averted, 1), np.nan)
    harm = options.harm or next((name for name in harms_among(yearly) if yearly[variable_of(name)].any()), "infections")
    cost, suffered = discounted(costs, options.discount_rate), discounted(each_draw[variable_of(harm)], health_rate)
    frontier, willingness = Frontier.of(cost.mean(0)[:, -1], suffered.mean(0)[:, -1]), options.willingness_to_pay
    by_option |= {"standing": np.array(frontier.standing), "incremental_ratio": frontier.ratio}
    if draws is not None:
        best = choices(cost[..., -1], suffered[..., -1], willingness)
        by_option["chance_best"] = np.bincount(best, minlength=len(names)) / len(best)
    by_horizon = [names[number] for number in choices(cost.mean(0).T, suffered.mean(0).T, willingness)]
    value = {"harm": harm, "health_discount_rate": health_rate, "willingness_to_pay": willingness}
    variables: dict[str, tuple[object, ...]] = {key: (("option", "year"), values) for key, values in yearly.items()}
    attrs = {
        "kind": "compare",
        "discount_rate": options.discount_rate,
        "prices": json.dumps(vars(prices)),
        "campaigns": json.dumps(rounds),
        "in_fractions": int(in_fractions(scenario)),
        "periodic": json.dumps(periodic),
        "choice": by_horizon[-1],
        "value": json.dumps(value | {"by_horizon": _spans(by_horizon)}),
    }
    if draws is not None:
        variables |= {key + _BY_DRAW: (("draw", "option", "year"), values) for key, values in each_draw.items()}
        variables["r0" + _BY_DRAW], attrs["draws"] = (("draw", "option"), r0), json.dumps(draws.describe())
    result = xarray.Dataset(
        variables | {key: ("option", np.asarray(values)) for key, values in by_option.items()},
        {"option": names, "year": ("year", scenario.start + years, {"long_name": "the start of each year"})},
        attrs,
    )
    return with_long_names(result)


def _spans(by_horizon: list[str]) -> list[Summary]:
    """Join the horizons, in years, that lead to the same choice."""
    runs = ([years for years, _ in own] for _, own in groupby(enumerate(by_horizon, 1), key=lambda each: each[1]))
    return [{"from": own[0], "to": own[-1], "choice": by_horizon[own[0] - 1]} for own in runs]


def summarise(result: "xarray.Dataset") -> Summary:
    """Return each option's totals over all the years, with its campaigns and what the numbers rest on."""
    rounds, prices, options = json.loads(result.attrs["campaigns"]), json.loads(result.attrs["prices"]), []
    for name in result["option"].values.tolist():
        own: Summary = {
            str(key): str(values.values) if key == "standing" else float(values.values.sum())
            for key, values in result.sel(option=name).items()
            if "draw" not in values.dims
        }
        for key, ending in (("outcomes", ""), ("outcomes_averted", "_averted")):
            own[key] = {each: own.pop(_OUTCOME + each + ending) for each in outcomes_among(list(result))}
        own |= _over_draws(result.sel(option=name)) if "draw" in result.dims else {}
        options.append({"name": name, **own, "campaigns": rounds[name]})
    notes = []
    value = json.loads(result.attrs.get("value", "{}"))
    if "deaths" not in result:
        notes.append("No flow is named disease_death, so deaths are left out. Name the model's own in compare.deaths.")
    elif not result["deaths"].values.any() and not outcomes_among(list(result)):
        notes.append("Nobody dies of the disease in this scenario. Give its fatality or disease_death_rate.")
    if prices == vars(Prices.of({})):
        notes.append("Each dose costs 1, since the scenario has no [costs].")
    periodic = json.loads(result.attrs.get("periodic", "[]")) or [False] * len(options)
    for repeats, cause in (
        (False, "a table, or a campaign that ends, is not periodic"),
        (True, "it failed to converge"),
    ):
        if unknown := [
            repr(e["name"]) for e, own in zip(options, periodic, strict=True) if np.isnan(e["r0"]) and own == repeats
        ]:
            notes.append(f"There is no r0 for {', '.join(unknown)}: {cause}.")
    if not result.attrs["in_fractions"] and (few := [repr(e["name"]) for e in options if 0 < e["fewest_infected"] < 1]):
        notes.append(
            f"Under {', '.join(few)} fewer than one person is infected at times. A real population would lose the "
            "infection then, so later outbreaks depend on imports."
        )
    return {
        "start": float(result["year"][0]),
        "duration": result.sizes["year"],
        "discount_rate": result.attrs["discount_rate"],
        "prices": prices,
        "options": options,
        "campaigns": [{"option": name, **each} for name, own in rounds.items() for each in own],
        "notes": notes,
        **({"value": value | {"choice": result.attrs["choice"]}} if value else {}),
        **({"draws": json.loads(result.attrs["draws"])} if "draws" in result.attrs else {}),
    }


def bands(result: "xarray.Dataset") -> "xarray.Dataset":
    """Return the limits of 95% of the draws for each number, as NAME_low and NAME_high."""
    by_draw = result[[name for name in result if str(name).endswith(_BY_DRAW)]]
    limits = {
        str(name).replace(_BY_DRAW, part): values.quantile(level, "draw", skipna=False).drop_vars("quantile")
        for name, values in by_draw.items()
        for part, level in zip(("_low", "_high"), BAND, strict=True)
    }
    return result.drop_dims("draw", errors="ignore").assign(limits)


def _over_draws(option: "xarray.Dataset") -> dict[str, Any]:
    """Return the 95% interval of each of one option's totals, and the probability that its r0 is below 1."""
    totals = {
        str(name).removesuffix(_BY_DRAW): values.values.reshape(len(values), -1).sum(axis=1)
        for name, values in option.items()
        if "draw" in values.dims
    }
    return {
        "intervals": {name: spread_of(values)["interval"] for name, values in totals.items()},
        "probability_r0_below_1": None if np.isnan(totals["r0"]).any() else float(np.mean(totals["r0"] < 1)),
    }


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Subtract the second totals from the first, and give 0 where they differ only by rounding."""
    return np.where(np.isclose(first, second, rtol=1e-12, atol=0), 0.0, first - second)
