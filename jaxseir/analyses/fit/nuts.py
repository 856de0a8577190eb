"""Some iterations of BlackJAX's No-U-Turn sampler, with all the chains as one batch.

A chain's position is the logit of the box's coordinates, so it has no bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxseir.analyses.fit.likelihood import Coordinates, Likelihood
from jaxseir.analyses.fit.priors import Priors
from jaxseir.arrays import Scalar, Value
from jaxseir.core.control import FixedSteps

Position = Float[Array, " coordinate"]

#: The iterations of one call.
ITERATIONS = 25
#: A trajectory is doubled at most so many times.
MOST_DOUBLINGS = 8
#: The mean chance of acceptance that the step is tuned for. A high one keeps to a curved ridge.
_ACCEPTANCE = 0.9


class Target(NamedTuple):
    """The posterior, whose likelihood is widened by the last three fields, as in `uncertainty.Widened`."""

    likelihood: Likelihood
    priors: Priors
    centre: Value
    stretch: Value
    temperature: Value


class Stretch(NamedTuple):
    """What each chain did in each iteration, and BlackJAX's state of tuning the step after the last."""

    position: Float[Array, "iteration chain coordinate"]
    log_density: Float[Array, "iteration chain"]
    diverging: Bool[Array, "iteration chain"]
    tree_depth: Int[Array, "iteration chain"]
    acceptance_rate: Float[Array, "iteration chain"]
    energy: Float[Array, "iteration chain"]
    tuning: Float[Array, " 5"]
    tuned_step: Scalar


def iterate(
    target: Target,
    start: Float[Array, "chain coordinate"],
    covariance: Float[Array, "coordinate coordinate"],
    step: Scalar,
    tuning: Float[Array, " 5"],
    seed: Int[Array, " 2"],
) -> Stretch:
    """Go on from `start`, with the mass that suits this `covariance`.

    The chains share one `step`. It is tuned by dual averaging from that value if `tuning` is all 0, and from where an
    earlier stretch left off if it is that stretch's. If it is NaN, the step stays as it is.
    """
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    log_density, kernel = _log_density(target), blackjax.nuts.build_kernel()
    begin, update, final = dual_averaging_adaptation(_ACCEPTANCE)
    fresh = begin(step)
    adaptation = type(fresh)(*jnp.where(jnp.all(tuning == 0), jnp.array(fresh, float), tuning))

    def once(carry: tuple[NamedTuple, NamedTuple], key: Array) -> tuple[tuple[NamedTuple, NamedTuple], list[Array]]:
        size = jnp.where(jnp.isnan(tuning[0]), step, jnp.exp(carry[1].log_step_size))  # type: ignore[attr-defined]
        states, info = jax.vmap(lambda key, state: kernel(key, state, log_density, size, covariance, MOST_DOUBLINGS))(
            jax.random.split(key, len(start)), carry[0]
        )
        record = [states.position, states.logdensity, info.is_divergent, info.num_trajectory_expansions]
        return (states, update(carry[1], jnp.mean(info.acceptance_rate))), [*record, info.acceptance_rate, info.energy]

    states = jax.vmap(lambda position: blackjax.nuts.init(position, log_density))(start)
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed[0]), seed[1]), ITERATIONS)
    (_, adaptation), records = lax.scan(once, (states, adaptation), keys)
    return Stretch(*records, jnp.array(adaptation, float), final(adaptation))  # type: ignore[call-arg]


def _log_density(target: Target) -> Callable[[Position], Scalar]:
    def log_density(position: Position) -> Scalar:
        u, log_slope = jax.nn.sigmoid(position), jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position)
        near = target.centre + (u - target.centre) / target.stretch
        value, gradient = _of_one_chain(target.likelihood, fixed := lax.stop_gradient(near))
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        # The second term is 0, and has the gradient that is known already.
        likely = jnp.where(sound, value, -jnp.inf) + jnp.where(sound, gradient, 0) @ (near - fixed)
        return likely / target.temperature + jnp.sum(target.priors.each(target.likelihood.space, u, jnp) + log_slope)

    return log_density


@jax.custom_batching.custom_vmap
def _of_one_chain(likelihood: Likelihood, u: Position) -> tuple[Scalar, Position]:
    value, gradient = _with_gradient(likelihood, u[None])
    return value[0], gradient[0]


@_of_one_chain.def_vmap
def _of_all_chains(size: int, batched: object, likelihood: Likelihood, u: Coordinates) -> tuple[object, object]:
    """The chains become the lanes of one run, which is many times faster than a `vmap` over the run."""
    return _with_gradient(likelihood, u), (True, True)


def _with_gradient(likelihood: Likelihood, u: Coordinates) -> tuple[Float[Array, " lane"], Coordinates]:
    """Differentiate in reverse on the steps that allow it, and otherwise forwards with a lane for each coordinate."""
    if isinstance(likelihood.runs[0].control, FixedSteps):
        values, pull_back = jax.vjp(likelihood.on_lanes, u)
        return values, pull_back(jnp.ones_like(values))[0]
    count, size = u.shape
    true, slopes = jax.jvp(
        likelihood.true_counts, (jnp.repeat(u, size, axis=0),), (jnp.tile(jnp.eye(size), (count, 1)),)
    )
    values, (direct, through) = jax.vmap(jax.value_and_grad(likelihood.score, (0, 1)), (0, -1))(u, true[:, ::size])
    rows = likelihood.counts.rows
    return values, direct + jnp.sum(slopes[rows].reshape(-1, count, size) * through.T[rows][..., None], axis=0)
