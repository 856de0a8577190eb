"""Each command's question, and its answer in plain words, from its summary. Released summaries lack some fields."""

import re
from collections.abc import Callable
from typing import NamedTuple

from jaxseir.analyses.glossary import Glossary
from jaxseir.dates import describe_time
from jaxseir.display import Rows, describe_values, span
from jaxseir.summaries import Summary
from jaxseir.words import (
    amount,
    describe_campaign,
    describe_outbreaks,
    describe_risk,
    describe_simple_plan,
    risk_rows,
)
from jaxseir.words.comparison import comparison_tables, sensitivity_rows
from jaxseir.words.designs import describe_conflicts, describe_optimum, design_tables, measure_rows, minimised_words
from jaxseir.words.immunity import EFFECTIVE_R, describe_due, susceptible_rows
from jaxseir.words.portrait import curve_rows, describe_portrait, special_rows

_WHO = "Who is susceptible"
_R0 = "r0 is the number of further cases that one case leads to, under the programme and over its whole cycle."
_DEMOGRAPHIC = re.compile("death_|immigration_|ageing|end_of_protection")
_OBJECTIVES = {
    "effort": "a mean vaccination rate of {} a year",
    "doses": "{} people immunised a year",
    "doses_given": "{} doses a year",
    "cost": "a cost of {} a year",
}


class Answer(NamedTuple):
    """A question, the sentences that answer it, what the figure shows, and tables by caption, with headers first."""

    question: str
    sentences: list[str]
    figure: str
    tables: dict[str, Rows]


def _numbers(summary: Summary, names: dict[str, str]) -> Rows:
    return [
        ["", "value"],
        *([words, amount(summary[key], 4)] for key, words in names.items() if summary.get(key) is not None),
    ]


def _simulate(summary: Summary, glossary: Glossary) -> Answer:
    if "peak_infected" not in summary:  # The model is from a file, and nobody in it is known to be infected.
        rows = [[name, f"{value:.6g}" if value is not None else "-"] for name, value in summary["final"].items()]
        sentences = [f"The model was run for {summary['duration']:g} years. It does not say who is infected."]
        return Answer("What happens over time?", sentences, "Its variables.", {"At the end": [["", "value"], *rows]})
    sentences = [
        f"Over {summary['duration']:g} years, at most {amount(summary['peak_infected'])} are infected at once, "
        f"after {summary['peak_time']:.3g} years."
    ]
    if (infections := summary.get("infections")) is not None:
        sentences.insert(0, f"There are {amount(infections)} infections in all.")
    if summary.get("doses_given"):
        sentences.append(f"{amount(summary['doses_given'])} doses make {amount(summary['immunised'])} people immune.")
    if summary["log10_trough"] is not None and summary["log10_trough"] < 0 and not summary.get("in_fractions"):
        sentences.append("At times fewer than one person is infected. A real population would lose the infection then.")
    shown = {name: total for name, total in summary["totals"].items() if total and not _DEMOGRAPHIC.match(name)}
    totals = [[name.replace("_", " "), amount(total, 4)] for name, total in shown.items()]
    figure = "Those who are susceptible, those who are infected, and new infections, over time."
    tables = {"Totals over the run": [["", "people"], *totals]}
    if found := summary.get("immunity"):
        sentences, tables = [*describe_due(found), EFFECTIVE_R, *sentences], {_WHO: susceptible_rows(found)} | tables
    return Answer("What happens over time?", sentences, figure, tables)


def _thresholds(summary: Summary, glossary: Glossary) -> Answer:
    r0, guarantee = summary["r0"], summary.get("guarantee", "holds")
    if r0 >= 1:
        verdict = f"No. r0 is {amount(r0)}, which is not below 1, so the infection can go on spreading."
    elif guarantee == "refuted":
        verdict = f"No. r0 is {amount(r0)}, so a few cases cannot start an epidemic, but an established one can last."
    elif guarantee == "holds" and summary["r0_sup"] is not None and summary["r0_sup"] < 1:
        verdict = f"Yes. r0 is {amount(r0)}, and the infection dies out however many are infected at first."
    else:
        verdict = (
            f"In the long run, imported cases cannot start a lasting epidemic: r0 is {amount(r0)}, which is below 1. "
            "It is not proved that an established infection dies out, and limited outbreaks can still happen."
        )
    names = {
        "r0": "r0",
        "r0_sup": "r0_sup, an upper bound on r0: its peak through the seasons",
        "mean_susceptible": "people who are susceptible, on average",
        "doses_given_per_year": "doses given a year",
        "doses_per_year": "people immunised a year",
    }
    levers = [
        [glossary.distinct(path), f"{value:+.2f}%"]
        for path, value in summary["elasticities"].items()
        if abs(value) >= 0.005
    ]
    tables = {"The long run, without infection": _numbers(summary, names)}
    tables |= {"What r0 depends on": [["1% more of", "changes r0 by"], *levers[:12]]} if levers else {}
    sentences = [verdict, _R0, *summary.get("critical_search", {}).get("statements", {}).values()]
    if (summary.get("outbreak_probability") or {}).get("highest"):
        sentences.append(describe_outbreaks(summary["outbreak_probability"]))
    figure = "One cycle of the seasons and the programme, and the share who are susceptible if nobody is infected."
    return Answer("Will this programme eliminate the disease?", sentences, figure, tables)


def _compare(summary: Summary, glossary: Glossary) -> Answer:
    first, *others = summary["options"]
    deaths = f" and {amount(first['deaths'])} deaths" if first.get("deaths") else ""
    sentences = [
        f'Under "{first["name"]}" there are {amount(first["infections"])} infections{deaths} in the '
        f"{summary['duration']} years from {describe_time(summary['start'])}.",
    ]
    for option in others:
        changes = [
            f"{amount(abs(option[f'{key}_averted']))} {'fewer' if option[f'{key}_averted'] >= 0 else 'more'} {key}"
            for key in ("infections", "deaths")
            if first.get(key) or option.get(key)
        ]
        extra = option["extra_cost"]
        text = f'"{option["name"]}" has {" and ".join(changes) or "no infections either"}, and '
        text += f"costs {amount(abs(extra))} more." if extra >= 0 else f"saves {amount(-extra)}."
        if extra > 0 and option.get("cost_per_death_averted") is not None:
            text += f" That is {amount(option['cost_per_death_averted'])} for each death averted."
        sentences.append(text)
    if known := [option for option in summary["options"] if option["r0"] is not None]:
        enough = " and ".join(f'"{option["name"]}"' for option in known if option["r0"] < 1)
        sentences.append(f"r0 is below 1, as elimination needs, under {enough or 'none that has one'}. {_R0}")
    figure = "Each option's infections and any deaths year by year, and what it has cost so far."
    tables = {f"The options{f', part {n}' * (n > 1)}": rows for n, rows in enumerate(comparison_tables(summary), 1)}
    if "sensitivity" in summary:
        caption = "The share of the uncertainty that each unknown has a part in (total Sobol indices)"
        tables[caption] = sensitivity_rows(summary, glossary.stated)
    if found := first.get("immunity"):
        sentences.append(EFFECTIVE_R)
        figure += " Below are the effective R and, if there are ages, the share of each who are susceptible."
        tables[f'{_WHO}, under "{first["name"]}"'] = susceptible_rows(found)
    return Answer("What does each option avert, and what does it cost?", sentences, figure, tables)


def _design(summary: Summary, glossary: Glossary) -> Answer:
    if summary.get("goal"):
        return _least_harm(summary, glossary)
    name, budgeted = summary["constraint"], summary["budget"] is not None
    price = _OBJECTIVES.get(summary["objective"], "a cost of {}").format(amount(summary["cost"], 4))
    if not summary["feasible"]:
        opening = f"No plan within the bounds will do. The closest has {name} = {amount(summary[name])}, for {price}."
    else:
        opening = f"The best plan that was found keeps {name} at {amount(summary[name])}, for {price}."
    if summary.get("guarantee") == "refuted":
        opening += " It is not safe: it keeps new infection out, but an established infection can last."
    sentences = [opening]
    if summary.get("campaign"):
        sentences.append(f"It holds {describe_campaign(summary['campaign'])}.")
    if summary["objective"] != "doses_given" and summary.get("doses_given_per_year"):
        sentences.append(f"It takes {amount(summary['doses_given_per_year'])} doses a year.")
    sentences += [
        f"A simpler plan. {describe_simple_plan(plan, name, budgeted=budgeted)}"
        for plan in summary.get("simple_plans", ())
    ]
    sentences += [
        _R0
        + (" r0_sup is the peak of that number through the seasons, and so is stricter." if name == "r0_sup" else "")
    ]
    question = (
        "What is the best plan for this budget?" if budgeted else "What is the cheapest plan that keeps infection out?"
    )
    figure = "The plan over one cycle, against the seasons, and the share left susceptible."
    return Answer(question, sentences + _of_search(summary), figure, _plan_tables(summary, glossary))


def _least_harm(summary: Summary, glossary: Glossary) -> Answer:
    reached = f"The best plan that was found brings {minimised_words(summary['minimise'])} to"
    sentences = [f"{reached} {amount(summary['minimised'], 4)}."]
    if not summary["feasible"]:
        sentences = [describe_conflicts(summary) if summary["conflicts"] else "No plan ends the infection."]
    if summary["campaign"]:
        sentences.append(f"It holds {describe_campaign(summary['campaign'])}.")
    tables = {"The measures": measure_rows(summary)} | _plan_tables(summary, glossary)
    figure = "The plan through time, and what it leads to."
    return Answer(f"Which plan gives {summary['goal']}?", sentences + _of_search(summary), figure, tables)


def _of_search(summary: Summary) -> list[str]:
    unfinished = [] if summary["converged"] else ["The search did not converge, so a better plan may exist."]
    return (describe_optimum(summary) if "shadow_prices" in summary else []) + unfinished


def _plan_tables(summary: Summary, glossary: Glossary) -> dict[str, Rows]:
    chosen = [
        [glossary.distinct(path), describe_values(values)]
        for path, values in summary["values"].items()
        if not (summary.get("campaign") and path.startswith("campaign"))
    ]
    return ({"What was chosen": [["", "value"], *chosen]} if chosen else {}) | design_tables(summary)


def _fit(summary: Summary, glossary: Glossary) -> Answer:
    sentences = [f"The model was fitted to {summary['observations']:,} observations. The table has its estimates."]
    if summary.get("r0") is not None:
        interval = summary.get("r0_interval")
        within = f", with a 95% interval of {span(interval)}" if interval else ""
        sentences.append(f"r0 is {amount(summary['r0'])}{within}. {_R0}")
    sentences += summary.get("caveats", ())
    if summary["unidentified"] and "caveats" not in summary:
        sentences.append(
            f"The data do not settle {', '.join(summary['unidentified'])}. Do not rely on those estimates."
        )
    rows = [
        [glossary.distinct(path), describe_values(value), span(summary["intervals"][path])]
        for path, value in summary["estimates"].items()
    ]
    table = {"Estimates, with times in years and rates per year": [["", "estimate", "95% interval"], *rows]}
    return Answer("What do these cases tell us?", sentences, "The reported cases, and the fitted model's.", table)


def _sweep(summary: Summary, glossary: Glossary) -> Answer:
    meanings = {
        "extinct": "the infection dies out", "periodic": "epidemics repeat regularly, or settle",
        "chaotic": "epidemics are irregular, and cannot be forecast far ahead",
        "oscillating": "epidemics cycle without any seasons",
        "quasiperiodic": "epidemics cycle out of step with the seasons",
        "unresolved": "the outcome was not yet clear", "failed": "the computation failed",
    }  # fmt: skip
    counts = {meanings[name]: count for name, count in summary["regimes"].items() if count}
    total, varied = sum(counts.values()), " and ".join(map(glossary.distinct, summary["paths"]))
    sentences = [f"{total:,} runs were made, over a range of the {varied}."]
    sentences += [f"In {count / total:.0%} of them {words}." for words, count in counts.items()]
    if summary["below_one_person"]:
        sentences.append(f"In {summary['below_one_person']:,}, fewer than one person is infected at times.")
    table = {"Outcomes": [["", "runs"], *([words, f"{count:,}"] for words, count in counts.items())]}
    return Answer("What happens in the long run?", sentences, "The long-run behaviour at each value.", table)


def _orbits(summary: Summary, glossary: Glossary) -> Answer:
    found, varied = summary["bifurcations"], glossary.distinct(summary["vary"])
    sentence = (
        f"As the {varied} goes from {summary['start']:.5g} to {summary['stop']:.5g}, the cycles that were "
        f"followed change their nature at {len(found) or 'no'} point{'s' if len(found) > 1 else ''}."
    )
    rows = [
        [each.get("name", each["kind"].replace("_", " ")), f"{each['value']:.7g}", str(each["period"])]
        for each in found
    ]
    tables = {"The points": [["change", varied, "period of the cycle"], *rows]} if rows else {}
    question = "Where does the cycle of epidemics change?"
    if "second" not in summary:
        return Answer(question, [sentence], "Each cycle, stable or not.", tables)
    second = glossary.distinct(summary["second"]["vary"])
    sentences = [f"The {second} is first held at {summary['second']['at']:.5g}.", sentence]
    for caption, header, rows in (
        ("The curves", ["curve", "change", "period of the cycle", "one end", "the other end"], curve_rows(summary)),
        ("Their special points", ["point", "period of the cycle", f"({varied}, {second})"], special_rows(summary)),
    ):
        tables |= {caption: [header, *rows]} if rows else {}
    figure = "The curves on which a cycle changes."
    return Answer(question, [*sentences, describe_portrait(summary, f"the {second}")], figure, tables)


def _risk(summary: Summary, glossary: Glossary) -> Answer:
    varied = bool(summary["vary"])
    figure = (
        "The chances at each value." if varied else "The spread of cases, the chance of fade-out, and outbreak size."
    )
    tables = {"The chances": risk_rows(summary)} if varied else {}
    return Answer("What may happen by chance?", describe_risk(summary), figure, tables)


ANSWERS: dict[str, Callable[[Summary, Glossary], Answer]] = {
    "simulate": _simulate,
    "thresholds": _thresholds,
    "compare": _compare,
    "design": _design,
    "fit": _fit,
    "risk": _risk,
    "sweep": _sweep,
    "orbits": _orbits,
}
