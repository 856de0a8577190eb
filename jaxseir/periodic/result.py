"""The result of `thresholds`."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxseir.arrays import traced
from jaxseir.display import Card, describe_failures, describe_values, is_known
from jaxseir.periodic.meanings import meanings
from jaxseir.solve.status import first_explanation

if TYPE_CHECKING:
    import xarray

Number = Float[Array, " *batch"]


class Thresholds(eqx.Module):
    """The thresholds of a scenario, which say whether infection can invade. Imports are left out.

    They are computed on the cycle that the population settles into without infection. R(t) is the reproduction number
    at each time of that cycle, and z(t) is R(t) averaged over the recent past, about one latent period. Under `vmap`,
    each number has the axes of the batch.

    Attributes:
        r0: The reproduction number over the whole cycle. Infection invades if and only if it is above 1.
        r0_mean: The mean of R(t), which under seasons is no threshold. It is None where the model does not define it.
        r0_sup: The peak of z(t), which is an upper bound on r0, or None. If it is below 1 and the `guarantee` holds,
            infection dies out from any start. With groups or vectors it comes from the peak of each one's z(t), and
            has a first derivative but no second.
        r0_inf: The lowest z(t), which is a lower bound on r0, or None.
        log_floquet_multiplier: The natural logarithm of `floquet_multiplier`. It is finite where that overflows.
        mean_susceptible: The people who are susceptible, on average over the cycle.
        doses_per_year: The people whom a dose makes immune each year.
        doses_given_per_year: All the doses that this takes, including those given to people who are already immune.
        routine_doses_per_year: The part of those doses that is given at birth or at a set age.
        ok: Whether the computation succeeded. If not, the numbers or the multiplier alone are NaN, and `why_not_ok`
            gives the cause.
        no_bounds: Why `r0_mean` is None, and `r0_sup` and `r0_inf` if they are too.
    """

    r0: Number
    r0_mean: Number | None
    r0_sup: Number | None
    r0_inf: Number | None
    log_floquet_multiplier: Number
    mean_susceptible: Number
    doses_per_year: Number
    ok: Bool[Array, " *batch"]
    no_bounds: str | None = eqx.field(static=True)
    doses_given_per_year: Number | None = None
    routine_doses_per_year: Number | None = None
    _status: Int[Array, " *batch"] | None = eqx.field(default=None, repr=False)

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        title = "Thresholds"
        sentences = what_is_undefined(self)
        # The multiplier itself may overflow, so its logarithm is shown.
        words = {name.replace("floquet", "log_floquet"): text for name, text in meanings().items()}
        words["log_floquet_multiplier"] = f"the natural logarithm of {words['log_floquet_multiplier']}"
        if is_known(self.ok) and is_known(self.r0):
            sentences = describe_failures(self.ok, self.why_not_ok()) + sentences
            if np.ndim(self.ok):
                below = np.count_nonzero(np.asarray(self.r0) < 1)
                title += f" of a batch of {np.size(self.ok):,}: r0 is below 1 in {below:,} of them"
            elif np.isfinite(r0 := float(self.r0)):
                title += (
                    f": r0 is {'below 1, so infection cannot' if r0 < 1 else 'not below 1, so infection can'} invade"
                )
        values = {name: value for name in words if (value := getattr(self, name)) is not None}
        rows = [[name, describe_values(value, digits=7), words[name]] for name, value in values.items()]
        return Card(title, {"The numbers": [["name", "value", "meaning"], *rows]}, sentences)

    @property
    def floquet_multiplier(self) -> Number:
        """The factor by which a trace of infection grows in one forcing period."""
        if traced(self.log_floquet_multiplier):
            return jnp.exp(self.log_floquet_multiplier)
        with np.errstate(over="ignore"):  # JAX's own exp would be compiled in every process.
            return jax.device_put(np.exp(np.asarray(self.log_floquet_multiplier)))

    def why_not_ok(self) -> str | None:
        """Say why there is no answer, here or in the first of a batch that has none. It is None if all have one."""
        return None if self._status is None else first_explanation(self._status)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the numbers as a dataset. Axes added by `vmap` are named batch_0, batch_1, ..."""
        import xarray

        names = ("r0", "r0_mean", "r0_sup", "r0_inf", "floquet_multiplier", "log_floquet_multiplier")
        people = ("mean_susceptible", "doses_per_year", "doses_given_per_year", "routine_doses_per_year")
        values = {name: getattr(self, name) for name in (*names, *people, "ok")}
        dims = [f"batch_{i}" for i in range(self.ok.ndim)]
        attrs = {name: {"long_name": words} for name, words in meanings().items()}
        return xarray.Dataset({k: (dims, np.asarray(v), attrs.get(k)) for k, v in values.items() if v is not None})


def what_is_undefined(found: Thresholds) -> list[str]:
    """Return a sentence on the thresholds that a model does not have, if there are any."""
    subject = "r0_mean, r0_sup and r0_inf are" if found.r0_sup is None else "r0_mean is"
    return [f"{subject} not defined: {found.no_bounds}."] if found.no_bounds else []
