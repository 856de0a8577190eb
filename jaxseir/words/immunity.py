"""When the next campaign is due, in words."""

from jaxseir.dates import describe_time
from jaxseir.summaries import Summary
from jaxseir.words.text import amount, with_span

EFFECTIVE_R = "The effective R is the cases that one case would cause, given who is immune, in an average season."
#: Past this force of infection a year, an R below 1 is no sign that vaccination is enough.
_MUCH_INFECTION = 0.05


def describe_due(found: Summary | None, option: str = "") -> list[str]:
    """Say when the effective R passes 1, from the start and then after any first campaign, perhaps of an `option`."""
    if not found:
        return []
    after, under = found["after_campaign"], f' under "{option}"' * bool(option)
    is_forestalled = after and (found["passes_1"] is None or found["passes_1"] > after["campaign"])
    course = "." if is_forestalled else _course(found, found["until"], "a campaign")
    return [f"The effective R{under} is {_number(found)} {_on(found['from'])}{course}", *describe_next(found, option)]


def describe_next(found: Summary | None, option: str) -> list[str]:
    """Say when the effective R passes 1 after the first campaign, if there is one."""
    if not found or not (after := found["after_campaign"]):
        return []
    when = f"After the campaign {_on(after['campaign'])}" + f' under "{option}"' * bool(option)
    return [f"{when}, it is {_number(after)}{_course(after, found['until'], 'another')}"]


def susceptible_rows(found: Summary) -> list[list[str]]:
    """Return the table of the susceptibles by age, at the start and when R passes 1."""
    is_later = found["passes_1"] not in (None, found["from"])
    moments = {"": found["from"]} | ({"_when_due": found["passes_1"]} if is_later else {})
    rows = [["ages", *(f"susceptible {_on(time)}" for time in moments.values())]]
    for age in found["susceptible_by_age"]:
        people, shares = (
            [found[name + key][age] for key in moments] for name in ("susceptible_by_age", "susceptible_share")
        )
        rows.append([age, *(f"{amount(n)} ({share:.1%})" for n, share in zip(people, shares, strict=True))])
    return rows


def _on(time: float) -> str:
    text = describe_time(time)
    return f"{'in' if text.startswith('year') else 'on'} {text}"


def _number(found: Summary) -> str:
    return with_span(f"{found['effective_r']:.2f}", [f"{end:.2f}" for end in found.get("effective_r_interval", ())])


def _course(found: Summary, until: float, what: str) -> str:
    def moment(time: float | None) -> str:
        return f"after {describe_time(until)}" if time is None else describe_time(time)

    ends, time = list(dict.fromkeys(map(moment, found.get("passes_1_interval", ())))), found["passes_1"]
    spread = ""
    if ends[1:]:
        latest = ends[1].replace("after", "some time after")
        spread = f" In 95% of the draws it reaches 1 between {ends[0]} and {latest}."
    force = found.get("force_of_infection", 0)
    if force > _MUCH_INFECTION and round(found["effective_r"], 2) == 1:
        return f", where infection itself holds it, so {what} is due already."
    if force > _MUCH_INFECTION:
        spread += (
            f" R is low partly through infection itself, which meanwhile takes susceptibles at {force:.0%} a year, so "
            "it is no reason to wait."
        )
    if time is None:
        return f", and stays below 1 until {describe_time(until)} at least.{spread}"
    if time == found["from"]:
        return f", which is not below 1, so {what} is due already.{spread}"
    return f", and passes 1 {_on(time)}, so {what} is due before then.{spread}"
