"""Learn London's contact rate through the year as a small network, and set it beside the school terms.

    python experiments/london_network.py measles_london_weekly.csv

The file has the columns date and cases, and each date is the last day of its week. The counts of He, Ionides and King
(2010) are in the R package spatPomp. The network begins as a cosine, and is told nothing of the terms.

Each network has 81 weights, and the run takes about a minute. All three put the lowest contact on day 230, and the rate
is 14% lower over the holidays than in term. With the weights bounded at 3 in place of 0.5, a network gains only 8 more
in log-likelihood, and triples the rate for some days in January.
"""

import argparse
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxseir as js
from jaxseir.schedules import Cosine, Function, TermTime

#: The days of the year on which each school holiday begins and ends, from the same paper.
HOLIDAYS = np.array([[356, 7], [100, 115], [199, 252], [300, 308]])
OTHERS = {"reporting": [0.1, 1], "initial.S": [33_000, 660_000], "initial.E": [1, 9900], "initial.I": [1, 9900]}


class Season(eqx.Module):
    """A cosine times a correction, which a network computes from the first four harmonics of the year."""

    network: eqx.nn.MLP
    cosine: tuple[float, float, float] = eqx.field(static=True)

    def __call__(self, t: jax.Array) -> jax.Array:
        mean, amplitude, peak = self.cosine
        turns = 2 * jnp.pi * jnp.arange(1, 5) * t
        correction = self.network(jnp.append(jnp.cos(turns), jnp.sin(turns)))
        return mean * (1 + amplitude * jnp.cos(2 * jnp.pi * (t - peak))) * jnp.exp(correction / 10)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, help="the case file")
    parser.add_argument("--out", type=Path, default=Path("london_network.png"), help="the figure to write")
    parser.add_argument("--seeds", type=int, default=3, help="the number of networks, each from other random weights")
    asked = parser.parse_args(argv)
    reading = {"date_marks": "end", "first": "1950-01-01", "last": "1963-12-31", "observe": "onset"}
    london = js.Scenario(
        js.models.seir,
        parameters={"population": 3.3e6, "beta": 1200, "birth_rate": 0.018}
        | {"latent_period": "8 days", "infectious_period": "5 days"},
        initial={"S": 220_000, "E": 100, "I": 100},
        settings={"fit": reading | {"data": str(asked.cases), "thresholds": False}},
    )
    level = OTHERS | {"beta.mean": [500, 5000], "beta.amplitude": [0, 0.9]}
    terms = js.fit(london.set({"beta": TermTime(1200, 0.3, HOLIDAYS / 365)}), free=level)
    smooth = js.fit(london.set({"beta": Cosine(1200, 0.2, 1.0)}), free=level | {"beta.peak": [0.5, 1.5]})
    print(f"log-likelihood: cosine {smooth.log_likelihood:.1f}, school terms {terms.log_likelihood:.1f}")

    days, axes = np.arange(365) + 0.5, Figure(figsize=(8, 3.6), layout="constrained").add_subplot()
    away = np.any((days[:, None] - HOLIDAYS[:, 0]) % 365 < (HOLIDAYS[:, 1] - HOLIDAYS[:, 0]) % 365, axis=1)
    axes.fill_between(
        days, away, step="mid", transform=axes.get_xaxis_transform(), color="0.9", label="school holidays"
    )
    axes.plot(days, terms.scenario.get("beta")(days / 365), color="0.3", linestyle="--", label="fitted to the terms")
    cosine = tuple(smooth.estimates[f"beta.{name}"] for name in ("mean", "amplitude", "peak"))
    for seed in range(asked.seeds):
        network = eqx.nn.MLP(8, "scalar", 8, 1, jnp.tanh, key=jax.random.key(seed))
        network = eqx.tree_at(lambda network: network.layers[-1].weight, network, replace_fn=jnp.zeros_like)
        begun = smooth.scenario.set({"beta": Function(Season(network, cosine))})
        learned = js.fit(begun, free=OTHERS | {"beta.weights": [-0.5, 0.5]})
        beta = np.asarray(learned.scenario.get("beta")(days / 365))
        print(
            f"network {seed}: log-likelihood {learned.log_likelihood:.1f}, lowest on day {days[beta.argmin()]:.0f}, "
            f"{1 - beta[away].mean() / beta[~away].mean():.0%} lower in the holidays than in term"
        )
        axes.plot(days, beta, color="#0072B2", alpha=0.7, label=None if seed else "learned by a network")
    axes.set(xlabel="Day of the year", ylabel="Contact rate, per year", xlim=(0, 365), ylim=(0, None))
    axes.legend(loc="lower left", frameon=False)
    axes.figure.savefig(asked.out, dpi=130)


if __name__ == "__main__":
    main()
