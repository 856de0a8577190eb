"""Kuznetsov and Piccardi's (1994) portrait of the seasonal SEIR model, drawn by one call and held to known points.

It takes about a minute, and is given no starting point on any curve. The known points are from SciPy's shooting, and
not from the printed figure.

The doubling of the yearly cycle has two generalised flips, at (amplitude, beta) = (0.0382, 2016) and (0.1328, 3019). A
fold of the two-year cycle joins them, through a cusp at (0.535, 5928). The tongues of three and four years reach down
to amplitudes of 0.057 and 0.063.
"""

import numpy as np
import studies
import xarray

import jaxseir as js

#: Bifurcations at beta = 1800 that SciPy's shooting gives, by kind and period.
KNOWN = {("fold", 3): 0.088227, ("period_doubling", 3): 0.136934}
QUICK = {"stop": 0.15, "start": 0.03, "max_period": 3, "second.start": 1500, "second.stop": 2100, "second.points": 3}


def amplitudes_at(result: xarray.Dataset, kind: str, period: int, beta: float) -> np.ndarray:
    """Return the amplitudes at which the curves of one kind and period cross this beta."""
    x, y = result["curve_first"].values, result["curve_second"].values
    chosen = ((result["curve_kind"] == kind) & (result["curve_period"] == period)).values[1:]
    crossing = np.flatnonzero(chosen & (np.diff(result["on_curve"]) == 0) & ((y[1:] < beta) != (y[:-1] < beta)))
    return x[crossing] + np.diff(x)[crossing] * (beta - y[crossing]) / np.diff(y)[crossing]


def main(argv: list[str] | None = None) -> None:
    arguments = studies.parser("portrait_study", __doc__).parse_args(argv)
    claims = studies.Claims(arguments.out)
    changes = {f"orbits.{key}": value for key, value in QUICK.items()} if arguments.quick else {}
    result = js.orbits(js.load(studies.CONFIGS / "portrait.toml", changes=changes))
    js.plot(result).savefig(arguments.out / "portrait.png")
    result.drop_dims([dim for dim in result.dims if dim != "curve_point"]).to_dataframe().to_csv(
        arguments.out / "curves.csv"
    )

    for (kind, period), known in KNOWN.items():
        found = min(amplitudes_at(result, kind, period, 1800), default=np.nan)
        claims.near("1 the curves pass through known points", f"{kind} of {period}", "amplitude", found, known, 2e-4)
    flips = (result["special_name"] == "generalised flip") & (result["special_period"] == 1)
    count = int(flips.sum())
    claims.add(
        "2 the yearly cycle's doubling turns subcritical", "period 1", "generalised flips", count, "> 0", count > 0
    )
    for period in range(3, int(result["curve_period"].max()) + 1):
        folds = result["curve_first"].where((result["curve_kind"] == "fold") & (result["curve_period"] == period))
        least = float(folds.min())
        claims.add(
            "3 weak seasons sustain longer cycles", f"period {period}", "least amplitude", least, "< 0.1", least < 0.1
        )
    share = float((result["map_attractors"] > 1).mean())
    claims.add("4 attractors coexist", "the map", "share of its points", share, "> 0", share > 0)
    claims.save()


if __name__ == "__main__":
    main()
