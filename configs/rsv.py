"""Respiratory syncytial virus (RSV) by age, with an antibody that keeps infants out of hospital but not from infection.

S have never been infected, and P are such infants who carry the antibody. I have their first infection, and R are
briefly immune. T can be infected again, and J are.
"""

import jax.numpy as jnp

import jaxseir as js
from jaxseir import Flow, Parameter


def force(y: js.Values, p: js.Values) -> jnp.ndarray:
    """Return the force of infection in each group."""
    return p.beta * p.exposure * jnp.sum(y.I + p.later_infectiousness * y.J) / jnp.sum(sum(y.values()))


def admissions(y: js.Values, p: js.Values) -> jnp.ndarray:
    """Return the first infections a year that lead to hospital."""
    return p.admitted * force(y, p) * (y.S + (1 - p.efficacy) * y.P)


def flows(y: js.Values, p: js.Values) -> dict[str, Flow]:
    youngest, doses = jnp.arange(len(y.S)) == 0, p.vaccination_rate * y.S
    return {
        "birth": Flow(None, "S", youngest * p.birth_rate * jnp.sum(sum(y.values()))),
        "antibody": Flow("S", "P", doses, doses=True, given=doses),  # Records show who has had a dose or RSV.
        "loss_of_antibody": Flow("P", "S", y.P / p.protection),
        "infection": Flow("S", "I", force(y, p) * y.S),
        "infection_with_antibody": Flow("P", "I", force(y, p) * y.P),
        "reinfection": Flow("T", "J", p.later_susceptibility * force(y, p) * y.T),
        "recovery": Flow("I", "R", y.I / p.first_illness),
        "later_recovery": Flow("J", "R", y.J / p.later_illness),
        "waning": Flow("R", "T", y.R / p.immunity),
        **{f"ageing_{name}": Flow(name, name, p.ageing_rate * y[name], shift=1) for name in y},
        **{f"death_{name}": Flow(name, None, p.birth_rate * y[name]) for name in y},
    }


shares = ("exposure", "admitted", "efficacy", "later_susceptibility", "later_infectiousness")
model = js.Model(
    flows,
    name="rsv",
    compartments="SPIRTJ",
    infected="IJ",
    immune="R",
    grouped=True,
    parameters=dict.fromkeys(("beta", "birth_rate", "ageing_rate"), Parameter("rate"))
    | dict.fromkeys(("first_illness", "later_illness", "immunity", "protection"), Parameter("time"))
    | dict.fromkeys(shares, Parameter("fraction"))
    | {"vaccination_rate": Parameter("rate", 0)},
    outputs={"admissions": admissions},
)
