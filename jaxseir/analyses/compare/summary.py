"""The summary of a `compare`, and the bands of its draws."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxseir.analyses.compare.value import (
    BY_DRAW,
    OUTCOME,
    outcomes_among,
)
from jaxseir.analyses.draws import BAND, spread_of
from jaxseir.analyses.prices import Prices
from jaxseir.summaries import Summary

if TYPE_CHECKING:
    import xarray

#: The dimensions of what is not by option and year.
_OTHER_DIMENSIONS = ("unknown", "figure", "place", "group")


def summarise(result: "xarray.Dataset") -> Summary:
    """Return each option's totals over all the years, with its campaigns and what the numbers rest on."""
    rounds, prices, options = json.loads(result.attrs["campaigns"]), json.loads(result.attrs["prices"]), []
    result, due = result.drop_dims(_OTHER_DIMENSIONS, errors="ignore"), json.loads(result.attrs.get("immunity", "{}"))
    for name in result["option"].values.tolist():
        own: Summary = {
            str(key): str(values.values) if key == "standing" else float(values.values.sum())
            for key, values in result.sel(option=name).items()
            if "draw" not in values.dims
        }
        for key, ending in (("outcomes", ""), ("outcomes_averted", "_averted")):
            own[key] = {each: own.pop(OUTCOME + each + ending) for each in outcomes_among(list(result))}
        own |= _over_draws(result.sel(option=name)) if "draw" in result.dims else {}
        options.append({"name": name, **own, "campaigns": rounds[name], **({"immunity": due[name]} if due else {})})
    notes = []
    value = json.loads(result.attrs.get("value", "{}"))
    if "deaths" not in result:
        notes.append("No flow is named disease_death, so deaths are left out. Name the model's own in compare.deaths.")
    elif not result["deaths"].values.any() and not outcomes_among(list(result)):
        notes.append("Nobody dies of the disease in this scenario. Give its fatality or disease_death_rate.")
    if prices == vars(Prices.of({})):
        is_stated = any(
            key.startswith("costs.") for key in json.loads(result.attrs.get("sensitivity", "{}")).get("unknowns", ())
        )
        notes.append(f"Each dose {'without a range ' * is_stated}costs 1, since the scenario has no [costs].")
    periodic = json.loads(result.attrs.get("periodic", "[]")) or [False] * len(options)
    for repeats, cause in (
        (False, "a table, a campaign that ends, or the model itself is not periodic"),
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
        **{key: json.loads(result.attrs[key]) for key in ("draws", "sensitivity") if key in result.attrs},
    }


def bands(result: "xarray.Dataset") -> "xarray.Dataset":
    """Return the limits of 95% of the draws for each number, as NAME_low and NAME_high."""
    by_draw = result[[name for name in result if str(name).endswith(BY_DRAW)]]
    limits = {
        str(name).replace(BY_DRAW, part): values.quantile(level, "draw", skipna=False).drop_vars("quantile")
        for name, values in by_draw.items()
        for part, level in zip(("_low", "_high"), BAND, strict=True)
    }
    return result.drop_dims(["draw", *_OTHER_DIMENSIONS], errors="ignore").assign(limits)


def _over_draws(option: "xarray.Dataset") -> dict[str, Any]:
    """Return the 95% interval of each of one option's totals, and the probability that its r0 is below 1."""
    totals = {
        str(name).removesuffix(BY_DRAW): values.values.reshape(len(values), -1).sum(axis=1)
        for name, values in option.items()
        if "draw" in values.dims
    }
    return {
        "intervals": {name: spread_of(values)["interval"] for name, values in totals.items()},
        "probability_r0_below_1": None if np.isnan(totals["r0"]).any() else float(np.mean(totals["r0"] < 1)),
    }
