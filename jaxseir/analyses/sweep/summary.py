"""A sweep in numbers and in words."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analyses.sweep import reading
from jaxseir.summaries import Summary
from jaxseir.units import people
from jaxseir.words import span

if TYPE_CHECKING:
    from xarray import Dataset

_ORDER = ("chaotic", "quasiperiodic", "oscillating", "periodic", "extinct", "unresolved", "failed")


def summarise(result: "Dataset") -> tuple[Summary, list[str]]:
    """Return the summary's fields, and its lines."""
    result = reading.tidy(result)
    paths, regime, period = reading.varied(result), result["regime"].values, result["period"].values
    counts, lost = Counter(regime.ravel().tolist()), reading.fades_out(result)
    summary: Summary = {
        "paths": reading.paths_in(result),
        "points": result["r0"].size,
        "starts": result.sizes.get("start", 1),
        "transient": result.attrs["transient"],
        "samples": result.sizes["sample"],
        "tolerance": result.attrs["tolerance"],
        "regimes": {name: counts[name] for name in _ORDER},
        "periods": dict(sorted(Counter(period[period > 0].tolist()).items())),
        "failed": counts["failed"],
        "below_one_person": lost.sum(),
        "stopped_early": result["stopped_early"].values.sum(),
        "resumed": result.attrs["resumed"],
        "device": result.attrs["device"],
        "backend": result.attrs.get("backend", "xla"),
    }
    unit = "runs" if "start" in result.dims else "points"
    with_warp = " with Warp" if summary["backend"] == "warp" else ""
    lines = [
        f"{regime.size:,} {unit} over {' and '.join(paths)}, on {summary['device']}{with_warp}: "
        + ", ".join(f"{counts[name]:,} {name}" for name in _ORDER if counts[name] or name == "failed")
        + "."
    ]
    if len(paths) == 1:
        lines += _along_one_path(result, summary)
    else:
        lines.append(f"  {_mixture(regime, period)}")
    if counts["periodic"]:
        lines.append("Periodic: epidemics repeat after that many rounds of the seasons, or settle if nothing varies.")
    if counts["chaotic"]:
        lines.append("Chaotic: epidemics are irregular, and cannot be forecast far ahead.")
    if counts["oscillating"]:
        lengths = result["cycle_length"].values[regime == "oscillating"]
        summary["cycle_length"] = {"shortest": lengths.min(), "longest": lengths.max()}
        years = span(f"{length:.5g}" for length in (lengths.min(), lengths.max()))
        lines.append(f"Oscillating: a limit cycle that the model makes without any forcing, of {years} years.")
    if counts["quasiperiodic"]:
        lines.append("Quasiperiodic: a cycle of the model's own that never falls in step with the forcing (a torus).")
    if "attractors" in result:
        lines += _coexistence(result, summary)
    elif "attractor_reached" in result:
        lines += _basins(result, summary)
    if lost.any():
        fewest = people(result["log10_trough"].values[lost].min())
        lines.append(
            f"At {lost.sum():,} of the {unit} that are not extinct{_extent(result, lost)}, infection falls below one "
            f"person, down to {fewest}: a real population would have lost it. `jaxseir risk` gives the chance of that."
        )
    if counts["unresolved"]:
        lines.append(
            "Unresolved: not settled, or too close to a bifurcation to name. A longer sweep.transient may tell."
        )
    if counts["failed"]:
        lines.append("Failed: the finest steps missed the tolerance. Look for a very short period or a very high rate.")
    return summary, lines


def _along_one_path(result: "Dataset", summary: Summary) -> list[str]:
    path = reading.varied(result)[0]
    x = result[path].values
    regime, period = (result[name].values.reshape(len(x), -1) for name in ("regime", "period"))
    summary["intervals"] = [
        {"regime": regime[first, 0], "start": x[first], "stop": x[last]}
        for first, last in reading.stretches(regime[:, 0])
    ]
    # Stretches of one behaviour get a line each; whatever lies between them is one mixed stretch.
    codes = 100 * reading.regime_codes(regime) + period
    labels = np.where((codes == codes[:, :1]).all(1), codes[:, 0], -1)
    for first, last in reading.stretches(labels.copy()):
        if last - first + 1 < len(x) / 40 and regime[first, 0] != "extinct":
            labels[first : last + 1] = -1
    lines = []
    for first, last in reading.stretches(labels):
        where = f"{x[first]:.4g}" if first == last else f"{x[first]:.4g} to {x[last]:.4g}"
        lines.append(f"  {where:22} {_mixture(regime[first : last + 1], period[first : last + 1])}")
    summary["crossings"] = {name: reading.crossings(result, name) for name in ("r0", "r0_sup")}
    for name, found in summary["crossings"].items():
        lines += ["{} passes 1 between {:.6g} and {:.6g}.".format(name, *crossing["between"]) for crossing in found[:4]]
    if summary["crossings"]["r0_sup"]:
        lines.append("r0 is the reproduction number over a whole cycle, and r0_sup is that at its seasonal peak.")
    return lines


def _mixture(regime: np.ndarray, period: np.ndarray) -> str:
    parts = []
    for name, count in Counter(regime.ravel().tolist()).most_common():
        periods = sorted(length for length, _ in Counter(period[period > 0].tolist()).most_common(5))
        listed = ", ".join(map(str, periods)) + (", ..." if len(np.unique(period[period > 0])) > 5 else "")
        parts.append(f"{_share(count / regime.size)}{name}" + (f" (period {listed})" if name == "periodic" else ""))
    return ", ".join(parts)


def _share(share: float) -> str:
    return "" if share == 1 else ">99% " if share > 0.99 else "<1% " if share < 0.01 else f"{share:.0%} "


def _extent(result: "Dataset", chosen: np.ndarray) -> str:
    paths = reading.varied(result)
    if len(paths) > 1:
        return ""
    x = result[paths[0]].values[chosen.reshape(len(chosen), -1).any(1)]
    return f", from {x.min():.4g} to {x.max():.4g}" if len(x) > 1 else f", at {x[0]:.4g}"


def _name(regime: str, period: int) -> str:
    return f"period {period}" if regime == "periodic" else regime


def _coexistence(result: "Dataset", summary: Summary) -> list[str]:
    count = result["attractors"].values
    summary["points_with_coexisting_attractors"] = (count > 1).sum()
    if count.max() < 2:
        return ["No point has more than one attractor, or long-run behaviour, among these starts."]
    point = result.isel(
        dict(zip(result["attractors"].dims, np.unravel_index(count.argmax(), count.shape), strict=True))
    )
    where = {path: point[path].item() for path in reading.varied(result)}
    fields = ("regime", "period", "share", "mean_incidence", "peak_incidence", "log10_trough")
    found = [{name: point[f"attractor_{name}"].values[i] for name in fields} for i in range(count.max())]
    digits = ".4g" if (fractions := reading.in_fractions(result)) else ",.0f"
    summary["most_attractors"] = {"at": where, "attractors": found}
    return [
        "An attractor is a long-run behaviour, and which one is reached can depend on the initial state.",
        f"Attractors coexist at {(count > 1).sum():,} of the points{_extent(result, count > 1)}. "
        f"The most are at {', '.join(f'{path} = {value:.4g}' for path, value in where.items())}:",
        *(
            f"  {_name(a['regime'], a['period']):10} {a['share']:4.0%} of starts; infections a year: mean "
            f"{a['mean_incidence']:{digits}}, peak {a['peak_incidence']:{digits}}; "
            f"trough {people(a['log10_trough'], fractions=fractions)}"
            for a in found
        ),
    ]


def basin_names(result: "Dataset") -> list[str]:
    """Return a name for each attractor that a sweep over initial states reached."""
    reached, regime, period = (result[name].values.ravel() for name in ("attractor_reached", "regime", "period"))
    firsts = [int(np.argmax(reached == number)) for number in range(reached.max() + 1)]
    return [f"attractor {number}: {_name(regime[i], period[i])}" for number, i in enumerate(firsts)]


def _basins(result: "Dataset", summary: Summary) -> list[str]:
    reached = result["attractor_reached"].values
    summary["basins"] = {name: (reached == number).mean() for number, name in enumerate(basin_names(result))}
    return [f"  {name}, from {share:.1%} of the initial states" for name, share in list(summary["basins"].items())[:12]]
