"""The options of a programme: yearly infections and deaths, and what has been spent so far."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from xarray import Dataset

from jaxseir.analyses.draws import BAND
from jaxseir.figures.style import COLOURS, legend_above, plain_numbers, shortened

_STYLES = ("-", "--", "-.")


def draw(result: Dataset, figure: Figure) -> None:
    series = {"infections": "infections\na year", "deaths": "deaths\na year", "cost": "cost so far"}
    series = {name: words for name, words in series.items() if name in result and result[name].values.any()}
    edges = np.append(result["year"], result["year"][-1] + 1)
    figure.set_figheight(1.2 + 1.6 * max(len(series), 1) + 0.2 * (result.sizes["option"] // 2))
    panels = figure.subplots(max(len(series), 1), sharex=True, squeeze=False)[:, 0]
    for axes, (name, words) in zip(panels, series.items(), strict=False):
        for number, option in enumerate(result["option"].values):
            values = result[name].values[number]
            style = {
                "label": f" {shortened(option)}",
                "linestyle": _STYLES[number % len(_STYLES)],
                "color": COLOURS[number % len(COLOURS)],
            }
            if "draw" in result.dims and name != "cost":
                low, high = np.quantile(result[f"{name}_by_draw"].values[:, number], BAND, axis=0)
                axes.stairs(high, edges, baseline=low, fill=True, color=style["color"], alpha=0.15, linewidth=0)
            if name == "cost":
                axes.plot(edges, np.append(0, np.cumsum(values)), **style)
            else:
                axes.stairs(values, edges, baseline=None, linewidth=1.3, **style)
        axes.set(ylabel=words, ylim=(-0.03 * axes.get_ylim()[1], None))  # A line at 0 must show.
        plain_numbers(axes.yaxis)
    if series:
        legend_above(panels[0], ncols=2)
    panels[-1].set(xlabel="year", xlim=(edges[0], edges[-1]))
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
