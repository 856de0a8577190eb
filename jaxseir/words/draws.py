"""What a command found over a fit's draws, in words."""

from jaxseir.dates import describe_time
from jaxseir.summaries import Summary
from jaxseir.words.text import amount, chance, listed

NO_DRAWS = "This fit has too many free values to have draws. Use its fitted scenario, or free fewer."


def describe_draws(summary: Summary) -> list[str]:
    """Put in sentences what a command found over the draws of a fit, and what those draws leave out."""
    if not (draws := summary.get("draws")):
        return []

    def spread(found: Summary) -> str:
        return f"{amount(found['median'], 4)} ({' to '.join(amount(end, 4) for end in found['interval'])})"

    lines = []
    if "infections" in draws:
        lines.append(
            f"The projection goes on from {describe_time(summary['start'])}. It has "
            f"{spread(draws['infections'])} infections and a peak of {spread(draws['peak_infected'])} infected. "
            "Those are medians, with the limits of 95% of the draws."
        )
    for name in (name for name in ("r0", "r0_sup") if name in draws):
        below = chance(draws[f"probability_{name}_below_1"], draws[f"probability_{name}_below_1_interval"])
        lines.append(f"Over the draws, {name} is {spread(draws[name])}. The probability that it is below 1 is {below}.")
    if draws.get("critical_r0_interval"):
        ends = " to ".join(amount(end, 4) for end in draws["critical_r0_interval"])
        lines.append(f"In 95% of the draws, r0 is 1 where {summary['critical_search']['path']} is from {ends}.")
    if "share_safe" in draws:
        lines.append(
            f"The design was made to serve {draws['safe_share']:.1%} of the draws. "
            f"Of {draws['checked_on']} that it had not seen, it serves "
            f"{chance(draws['share_safe'], draws['share_safe_interval'])}. "
            f"Their {draws.get('level_of', summary['constraint'])} is {spread(draws['level'])}."
        )
    if summary.get("goal") and (unseen := draws["unseen_measures"]):
        figures = listed([f"{name} = {amount(value, 5)}" for name, value in unseen.items()])
        lines.append(
            f"The plan was shaped by {draws['designed_on']} draws. In {draws['checked_on']} others, {figures}."
        )
    return [*lines, draws["statement"]]
