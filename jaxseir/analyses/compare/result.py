"""The result of `compare`."""

import json
from collections.abc import Mapping
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses import immunity
from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.analyses.compare.runs import Runs
from jaxseir.analyses.compare.value import (
    BY_DRAW,
    TOLERANCE,
    Frontier,
    choices,
    discounted,
    harms_among,
    net_benefit,
    variable_of,
)
from jaxseir.analyses.draws import Draws
from jaxseir.analyses.glossary import with_long_names
from jaxseir.analyses.groups import labelled, per_place
from jaxseir.analyses.immunity import Immunity
from jaxseir.analyses.outcomes import OUTCOME_COST
from jaxseir.analyses.prices import Prices
from jaxseir.scenario import Scenario
from jaxseir.scenario.campaigns import rounds_between
from jaxseir.scenario.data import is_periodic
from jaxseir.summaries import Summary
from jaxseir.system.labels import in_fractions
from jaxseir.units import TIE

if TYPE_CHECKING:
    import xarray


def assemble(
    options: Mapping[str, Scenario], asked: CompareOptions, runs: Runs, draws: Draws | None
) -> "xarray.Dataset":
    """Add the costs, and what each option averts, to the yearly totals. Over `draws`, take their means."""
    import xarray

    names, years, first = list(options), np.arange(asked.duration), next(iter(options.values()))
    rounds = {name: rounds_between(each, each.start, each.start + len(years)) for name, each in options.items()}
    held = np.zeros((len(names), len(years)))
    for row, name in enumerate(names):
        for each in rounds[name]:
            held[row, int(each["time"] - first.start + TIE)] += each["coverage"] > 0
    each_draw = {key: values.reshape(-1, *held.shape) for key, values in runs.yearly.items()}
    routine, campaign = each_draw["routine_doses"], each_draw["campaign_doses"]
    prices = Prices(*runs.prices.T.reshape(-1, len(routine), len(names), 1))
    each_draw |= {"doses_given": routine + campaign, "cost": np.asarray(prices.cost(routine, campaign, held[None]))}
    harms = list(map(variable_of, harms_among(each_draw)))
    each_draw |= {f"{key}_averted": _difference(each_draw[key][:, :1], each_draw[key]) for key in harms}
    costs = each_draw["cost"] + each_draw.get(OUTCOME_COST, 0)
    each_draw["extra_cost"] = _difference(costs, costs[:, :1])
    yearly = {key: values.mean(axis=0) for key, values in each_draw.items()} | {"rounds": held}
    r0, fewest = (each.reshape(-1, len(names)) for each in (runs.r0, runs.fewest))
    result = xarray.Dataset(
        {key: (("option", "year"), values) for key, values in yearly.items()}
        | {"r0": ("option", r0.mean(axis=0)), "fewest_infected": ("option", np.median(fewest, axis=0))},
        {"option": names, "year": ("year", first.start + years, {"long_name": "the start of each year"})},
        {
            "kind": "compare",
            "discount_rate": asked.discount_rate,
            "prices": json.dumps(vars(Prices.of_scenario(first))),
            "campaigns": json.dumps(rounds),
            "in_fractions": int(in_fractions(first)),
            "periodic": json.dumps(list(map(is_periodic, options.values()))),
        },
    )
    result = _with_value(result, asked, costs, each_draw, draws)
    if draws is not None:
        result = result.assign({key + BY_DRAW: (("draw", "option", "year"), each) for key, each in each_draw.items()})
        result = result.assign({"r0" + BY_DRAW: (("draw", "option"), r0)}).assign_attrs(
            draws=json.dumps(draws.describe())
        )
    if first.places:
        result = _with_places(result, first, runs)
    return with_long_names(result if runs.immunity is None else _with_immunity(result, options, runs.immunity))


def _with_places(result: "xarray.Dataset", scenario: Scenario, runs: Runs) -> "xarray.Dataset":
    """Add each option's totals in each place, and what the chosen one averts there. Over draws they are means."""
    names, harm = result["option"].values.tolist(), json.loads(result.attrs["value"])["harm"]
    totals = {key: v.reshape(-1, len(names), v.shape[-1]).mean(axis=0) for key, v in runs.by_place.items()}
    chosen, people = names.index(result.attrs["choice"]), per_place(scenario.parameters["population"], scenario)
    suffered, doses = totals[variable_of(harm)], totals["routine_doses"] + totals["campaign_doses"]
    words, under = harm.replace("_", " ").replace("dalys", "DALYs"), f"under {names[chosen]!r}"
    figures = {
        "averted_per_1000": (
            1000 * _difference(suffered[0], suffered[chosen]) / people,
            f"{words} averted for each 1,000 people",
        ),
        "harm_per_1000": (1000 * suffered[chosen] / people, f"{words} for each 1,000 people {under}"),
        "extra_doses": (_difference(doses[chosen], doses[0]), f"further doses {under}"),
    }
    shown = list(figures) if chosen else ["harm_per_1000"]
    result = result.assign({key: ("place", figures[key][0], {"long_name": figures[key][1]}) for key in shown})
    return labelled(result.assign({f"{key}_by_place": (("option", "place"), v) for key, v in totals.items()}), scenario)


def _with_value(
    result: "xarray.Dataset",
    asked: CompareOptions,
    costs: np.ndarray,
    each_draw: Mapping[str, np.ndarray],
    draws: Draws | None,
) -> "xarray.Dataset":
    """Add the frontier, the choice, and how that depends on the horizon and on what is uncertain."""
    names, willingness, by_option = result["option"].values.tolist(), asked.willingness_to_pay, {}
    health_rate = asked.discount_rate if asked.health_discount_rate is None else asked.health_discount_rate
    if "deaths" in result:
        deaths, averted = (discounted(result[key].values, health_rate)[:, -1] for key in ("deaths", "deaths_averted"))
        extra = discounted(result["extra_cost"].values, asked.discount_rate)[:, -1]
        averts = averted > TOLERANCE * deaths[0]
        by_option["cost_per_death_averted"] = np.where(averts, extra / np.where(averts, averted, 1), np.nan)
    harm = asked.harm or next(
        (name for name in harms_among(each_draw) if each_draw[variable_of(name)].any()), "infections"
    )
    cost, suffered = discounted(costs, asked.discount_rate), discounted(each_draw[variable_of(harm)], health_rate)
    means = cost.mean(0).T, suffered.mean(0).T
    frontier, by_horizon = Frontier.of(*(each[-1] for each in means)), choices(*means, willingness)
    by_option |= {"standing": np.array(frontier.standing), "incremental_ratio": frontier.ratio}
    value = {"harm": harm, "health_discount_rate": health_rate, "willingness_to_pay": willingness}
    value |= {"by_horizon": _spans([names[n] for n in by_horizon]), **_ranking(names, net_benefit(*means, willingness))}
    if draws is not None:
        best = choices(cost[..., -1], suffered[..., -1], willingness)
        by_option["chance_best"] = np.bincount(best, minlength=len(names)) / len(best)
    if draws is not None and draws.ranges:
        from jaxseir.analyses.compare.sensitivity import Sensitivity

        found = Sensitivity.of(draws, cost[..., -1], suffered[..., -1], willingness)
        result = result.assign(found.variables()).assign_attrs(sensitivity=json.dumps(found.summary(names)))
    result = result.assign({key: ("option", values) for key, values in by_option.items()})
    return result.assign_attrs(choice=names[by_horizon[-1]], value=json.dumps(value))


def _ranking(names: list[str], benefit: np.ndarray) -> Summary:
    """Rank the options over all the years, and find the longest horizon over which two are the other way round."""
    order = np.argsort(-benefit[-1], kind="stable")
    lead = benefit[:, order[:-1]] - benefit[:, order[1:]]
    horizons, places = np.nonzero(lead < -10 * TOLERANCE * np.abs(benefit).max(axis=1, keepdims=True))
    swapped = None
    if len(places):
        swapped = {"years": int(horizons[-1]) + 1, "options": [names[n] for n in order[places[-1] :][:2]]}
    return {"ranking": [names[number] for number in order], "ranking_differs": swapped}


def _with_immunity(result: "xarray.Dataset", options: Mapping[str, Scenario], runs: Immunity) -> "xarray.Dataset":
    """Add each option's summary and monthly series, as an attribute, since the dataset itself is by year."""
    years, found = np.arange(runs.effective_r.shape[1]) / 12, {}
    for number, (name, scenario) in enumerate(options.items()):
        draws = Immunity(*(values[number :: len(options)] for values in runs))
        series = {
            key: [float(f"{v:.5g}") for v in own] for key, (own, _) in immunity.as_series(scenario, draws).items()
        }
        monthly = {"time": (scenario.start + years).round(5).tolist(), **series}
        found[name] = immunity.summarised(scenario, years, draws) | {"monthly": monthly}
    return result.assign_attrs(immunity=json.dumps(found))


def _spans(by_horizon: list[str]) -> list[Summary]:
    """Join the horizons, in years, that lead to the same choice."""
    runs = ([years for years, _ in own] for _, own in groupby(enumerate(by_horizon, 1), key=lambda each: each[1]))
    return [{"from": own[0], "to": own[-1], "choice": by_horizon[own[0] - 1]} for own in runs]


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Subtract the second totals from the first, and give 0 where they differ only by rounding."""
    return np.where(np.isclose(first, second, rtol=1e-12, atol=0), 0.0, first - second)
