"""The result of `compare`, and its summary."""

import json
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxseir.analyses.compare.options import CompareOptions
from jaxseir.analyses.prices import Prices
from jaxseir.scenario import Scenario
from jaxseir.summaries import Summary
from jaxseir.system.labels import in_fractions
from jaxseir.units import TIE

if TYPE_CHECKING:
    import xarray

Yearly = Float[np.ndarray, "option year"]

#: Below this share of the first option's deaths, a difference is the error of the steps.
_NO_DIFFERENCE = 1e-6


def assemble(
    scenario: Scenario,
    options: CompareOptions,
    prices: Prices,
    yearly: dict[str, Yearly],
    rounds: dict[str, list[Summary]],
    r0: dict[str, float],
    fewest: Float[np.ndarray, " option"],
) -> "xarray.Dataset":
    """Add the costs, and what each option averts, to the `yearly` totals. `fewest` are infected at any year's end."""
    import xarray

    names, years = list(options.options), np.arange(options.duration)
    held = np.zeros((len(names), len(years)))
    for row, name in enumerate(names):
        for each in rounds[name]:
            held[row, int(each["time"] - scenario.start + TIE)] += each["coverage"] > 0
    yearly |= {
        "doses_given": yearly["routine_doses"] + yearly["campaign_doses"],
        "rounds": held,
        "cost": np.asarray(prices.cost(yearly["routine_doses"], yearly["campaign_doses"], held)),
    }
    yearly |= {f"{key}_averted": yearly[key][0] - yearly[key] for key in ("infections", "deaths") if key in yearly}
    yearly["extra_cost"] = yearly["cost"] - yearly["cost"][0]

    by_option = {"r0": [r0.get(name, np.nan) for name in names], "fewest_infected": fewest}
    if "deaths" in yearly:
        weights = (1 + options.discount_rate) ** -years.astype(float)
        averted, extra = yearly["deaths_averted"] @ weights, yearly["extra_cost"] @ weights
        averts = averted > _NO_DIFFERENCE * (yearly["deaths"][0] @ weights)
        by_option["cost_per_death_averted"] = np.where(averts, extra / np.where(averts, averted, 1), np.nan)
    variables = {key: (("option", "year"), values) for key, values in yearly.items()}
    attrs = {
        "kind": "compare",
        "discount_rate": options.discount_rate,
        "prices": json.dumps(vars(prices)),
        "campaigns": json.dumps(rounds),
        "in_fractions": int(in_fractions(scenario)),
    }
    return xarray.Dataset(
        variables | {key: ("option", np.asarray(values)) for key, values in by_option.items()},
        {"option": names, "year": ("year", scenario.start + years, {"long_name": "the start of each year"})},
        attrs,
    )


def summarise(result: "xarray.Dataset") -> Summary:
    """Return each option's totals over all the years, with its campaigns and what the numbers rest on."""
    rounds, prices, options = json.loads(result.attrs["campaigns"]), json.loads(result.attrs["prices"]), []
    for name in result["option"].values.tolist():
        own = {str(key): float(values.values.sum()) for key, values in result.sel(option=name).items()}
        options.append({"name": name, **own, "campaigns": rounds[name]})
    notes = []
    if "deaths" not in result:
        notes.append("No flow is named disease_death, so deaths are left out. Name the model's own in compare.deaths.")
    elif not result["deaths"].values.any():
        notes.append("Nobody dies of the disease in this scenario. Give its fatality or disease_death_rate.")
    if prices == vars(Prices.of({})):
        notes.append("Each dose costs 1, since the scenario has no [costs].")
    if unknown := [repr(each["name"]) for each in options if np.isnan(each["r0"])]:
        notes.append(f"There is no r0 for {', '.join(unknown)}: a table, or a campaign that ends, is not periodic.")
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
    }
