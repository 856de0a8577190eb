"""The time of a gradient beside that of its value, once both are compiled.

python benchmarks/gradients.py
"""

import functools
import time
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxseir as js
from jaxseir.schedules import Cosine, Function, Steps


def timed(function: Callable[..., object], *arguments: object) -> tuple[float, float]:
    """Return the seconds of the first call, and the least of the next ones."""
    seconds = []
    for _ in range(8):
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - began)
    return seconds[0], min(seconds[1:])


class Season(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t: jax.Array) -> jax.Array:
        return 1200 * jnp.exp(self.network(jnp.array([jnp.cos(2 * jnp.pi * t), jnp.sin(2 * jnp.pi * t)])) / 2)


def measles(**parameters: object) -> js.Scenario:
    values = {"population": 1e6, "beta": Cosine(1200, 0.05)} | parameters
    return js.Scenario(js.models.seir, disease="measles", parameters=values, initial={"S": 8e4, "I": 100})


def measured(scenario: js.Scenario, path: str, name: str, horizon: float | None, x: jax.Array) -> jax.Array:
    return js.measure(scenario.set({path: x}), name, horizon)


def main() -> None:
    network = measles(beta=Function(Season(eqx.nn.MLP(2, "scalar", 30, 2, jnp.tanh, key=jax.random.key(0)))))
    steps = measles(vaccination_rate=Steps(0.1 + 0.05 * np.sin(np.arange(1000) / 100)))
    print("| measure | in | value, ms | gradient, ms | ratio | compiling each, s |\n|---|---|---|---|---|---|")
    for name, horizon, scenario, path in (
        ("r0", None, steps, "vaccination_rate.values"),
        ("r0", None, network, "beta.weights"),
        ("infections", 10, network, "beta.weights"),
        ("infections", None, network, "beta.weights"),
    ):
        value = functools.partial(measured, scenario, path, name, horizon)
        x = scenario.get(path)
        (first, alone), (second, both) = timed(jax.jit(value), x), timed(jax.jit(jax.value_and_grad(value)), x)
        row = f"{1e3 * alone:.1f} | {1e3 * both:.1f} | {both / alone:.1f} | {first:.0f} and {second:.0f}"
        print(f"| {name}, horizon {horizon} | {len(x):,} of {path} | {row} |", flush=True)


if __name__ == "__main__":
    main()
