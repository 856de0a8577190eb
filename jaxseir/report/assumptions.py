"""What a result assumes, from the scenario that it stores, and what its reader should beware of."""

import numpy as np

from jaxseir.dates import describe_time
from jaxseir.display import Rows, describe_names, describe_values
from jaxseir.report.stored import Stored
from jaxseir.scenario.paths import flattened
from jaxseir.schedules import Given
from jaxseir.summaries import Summary
from jaxseir.units import DAYS_PER_YEAR, SHOWN_IN_DAYS
from jaxseir.words import amount, capitalised, describe_rounds

_MODELS = {
    "sir": "People are susceptible, infectious or immune, and all mix alike.",
    "seir": "People are susceptible, latent, infectious or immune, and all mix alike.",
    "seivs": "People are susceptible, latent, infectious or immune, and all mix alike.",
    "delay_seir": "People are susceptible, latent for a fixed time, infectious or immune, and all mix alike.",
    "age_seir": "People of each age are susceptible, latent, infectious or immune, and mix by age.",
    "programme": (
        "People mix by age. Infants are protected by their mothers for a time. A dose protects fully or not at all, "
        "and infection protects for life. Apart from those out of reach, a campaign reaches children regardless of "
        "their earlier doses, unless it is given a correlation with them."
    ),
}
_ORIGINS = {
    "endemic": "where the infection settles without campaigns",
    "history": "worked out from past coverage and campaigns",
}
_SCHEDULES = {"cosine": "with a smooth season", "term_time": "with school terms"}
#: The years below which a time is given in each unit, how many of the unit make a year, and its name.
_TIMES = ((SHOWN_IN_DAYS, DAYS_PER_YEAR, "days"), (2, 12, "months"), (np.inf, 1, "years"))


def _model(reference: str | dict[str, str]) -> str:
    if isinstance(reference, str):
        return _MODELS.get(reference, f"The author's own, {reference.rpartition(':')[2]}.")
    unit = f", whose unit of time is the {reference['time_unit']}" if "time_unit" in reference else ""
    return f"That of the file {reference['file'].rpartition('/')[2]}{unit}. Its values are in that file's own units."


def assumptions(stored: Stored) -> Rows:
    """Return a row for each thing that was assumed, under a header. A value of 0 is left out."""
    scenario, summary, glossary = stored.scenario, stored.summary, stored.glossary
    worked_out = summary.get("worked_out", {})
    rows = [
        ["", "assumed"],
        ["model", _model(scenario["model"])],
    ]
    if groups := scenario.get("groups"):
        rows.append(["groups", describe_names(groups)])
    if scenario.get("start"):
        rows.append(["start", describe_time(scenario["start"])])
    if worked_out.get("initial"):
        rows.append(["immunity at the start", _ORIGINS[worked_out["initial"]]])
        rows += [["past campaign", line] for line in describe_rounds(worked_out.get("campaigns", ()))]
    estimated = {
        path.removeprefix("parameters.").split(".")[0].split("[")[0]
        for path in (summary.get("estimates") or summary.get("values") or ())
    }
    if worked_out.get("R0") and not estimated & {"R0", "r0", "beta"}:
        rows.append(
            [
                "cases from one case if nobody is immune (R0)",
                _value(worked_out["R0"], "") if np.ndim(worked_out["R0"]) else amount(worked_out["R0"]),
            ]
        )
    estimated |= {"beta"} if estimated & {"R0", "r0"} else set()
    varied = summary.get("paths") or summary.get("vary") or ()
    if varied := [varied] if isinstance(varied, str) else list(varied):
        rows.append(["varied, in place of the values below", ", ".join(map(glossary.distinct, varied))])
    if places := scenario.get("places"):
        kind = "by a gravity model" if places["mixing"].get("kind") == "gravity" else "as their trips say"
        mixing = f"mix {kind}" if np.any(places["mixing"]["away"]) else "do not mix"
        rows += [["places", f"{len(places['names']):,}, which {mixing}"]]
        rows += [["share of their time that residents are away", _value(places["mixing"]["away"], "fraction")]]
    for name, value in scenario["parameters"].items():
        if name not in estimated and (isinstance(value, dict) or np.any(value)):
            text = (
                amount(float(np.sum(value)), 4) if name == "population" else _value(value, glossary.units.get(name, ""))
            )
            rows.append([glossary.parameter(name), text])
    rows += [
        [f"price of a {name.replace('_', ' ')}", amount(price, 4)] for name, price in scenario.get("costs", {}).items()
    ]
    for name, keys in scenario.get("outcomes", {}).items():
        rows += [[glossary.path(f"outcomes.{name}.{key}"), _value(keys[key], "")] for key in keys if key != "flow"]
    for key, pair in flattened(scenario.get(summary["command"], {}).get("ranges", {})):
        ends = " to ".join(map(str, pair))  # type: ignore[call-overload]
        rows.append([f"range of the {glossary.stated(key)}", ends + " times" * key.endswith(".factor")])
    if summary["command"] == "compare":
        for option in summary["options"]:
            changes = dict(flattened(scenario["compare"]["options"][option["name"]], kinds=True))
            parts = [
                f"{capitalised(glossary.distinct(path))}: {_change(value)}."
                for path, value in changes.items()
                if path != "campaign"
            ]
            rows.append(
                [f"option: {option['name']}", " ".join([*parts, *describe_rounds(option["campaigns"])]) or "No change."]
            )
    else:
        is_repeated = summary["command"] in ("thresholds", "design", "sweep", "orbits") and not summary.get("horizon")
        title = "campaign, repeated for ever" if is_repeated else "campaign"
        rows += [[title, line] for line in describe_rounds(summary.get("campaigns", ()))]
    return rows


def caveats(summary: Summary) -> list[str]:
    """Return the run's own warnings and notes, and what holds of any result of its kind."""
    found = [*summary.get("warnings", ()), *summary.get("notes", ())]
    found = [text for text in found if text not in summary.get("caveats", ())]  # A fit's answer has these.
    found = [text for text in found if not text.startswith("r0_mean")]
    if summary.get("guarantee") in ("unknown", "refuted"):
        found.append(summary["guarantee_reason"])
    if summary["command"] in ("thresholds", "design") and not summary.get("horizon"):
        found.append("This is about the long run, once the programme has reached every age. It may take decades.")
    if summary["command"] != "fit" and "draws" not in summary:  # The answer itself says what draws leave out.
        chance = "." if summary["command"] == "risk" else ", and chance is left out. Real outbreaks vary more."
        found.append(f"The assumed values are taken as exact{chance}")
    whole = "each whole place" if "by_place" in summary else "the whole population"
    return [*found, f"Pockets of low coverage, which a model of {whole} averages away, can sustain outbreaks."]


def _change(value: Given) -> str:
    if isinstance(value, dict):
        return _value(value, "")
    return describe_values(value) if np.asarray(value).dtype.kind in "if" else str(value)


def _value(value: Given, unit: str) -> str:
    if isinstance(value, dict):
        if value["kind"] in _SCHEDULES and "mean" in value and not isinstance(value["mean"], str):
            season = f"{_SCHEDULES[value['kind']]} of amplitude {_change(value['amplitude'])}"
            return f"{_value(value['mean'], unit)} on average, {season}"
        if value["kind"] == "table":
            values = np.multiply.outer(value["values"], value.get("scale", 1)).tolist()
            return f"{_value(values, unit)}, from a table that begins in {value['times'][0]:.0f}"
        return f"a schedule of the kind {value['kind']}"
    if unit == "fraction":
        return describe_values((100 * np.asarray(value)).tolist(), "%")
    if unit == "time":
        per_year, name = next((count, name) for below, count, name in _TIMES if np.max(value) < below)
        return describe_values((per_year * np.asarray(value)).tolist(), f" {name}")
    return describe_values(value, " a year" if unit == "rate" else "")
