"""The curves of a bifurcation portrait in words, from the summary of `orbits`."""

from jaxseir.summaries import Summary
from jaxseir.words import listed


def describe_portrait(summary: Summary, second: str) -> str:
    """Say what was found, with these words for the second PATH."""
    plane, count = summary["second"], len(summary["curves"])
    found = (
        f"As {second} goes from {plane['start']:.7g} to {plane['stop']:.7g} too, the bifurcations lie on "
        f"{count or 'no'} curve{'s' * (count > 1)}."
    )
    if periods := plane.get("periods_not_followed"):
        found += (
            f" The map also has cycles of period {listed([str(period) for period in periods])}, which have no curves "
            "here. Only periods up to orbits.max_period are followed."
        )
    if "coexisting_share" not in plane:
        return f"{found} Without a map from several starts, cycles that coexist and their curves may be missed."
    return f"{found} Several attractors were found at {plane['coexisting_share']:.0%} of the map's points."


def curve_rows(summary: Summary) -> list[list[str]]:
    """Return each curve's number, kind, period and two ends."""
    return [
        [str(number), curve["name"], str(curve["period"]), *(f"{_point(end)} {end['reason']}" for end in curve["ends"])]
        for number, curve in enumerate(summary["curves"])
    ]


def special_rows(summary: Summary) -> list[list[str]]:
    """Return each point of codimension two, with its period and its place."""
    return [[point["name"], str(point["period"]), _point(point)] for point in summary["special_points"]]


def _point(point: Summary) -> str:
    return f"({point['first']:.6g}, {point['second']:.6g})"
