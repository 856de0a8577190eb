"""Small models that do not have the shape of measles."""

import jax.numpy as jnp

import jaxseir as js
from jaxseir import Flow, Parameter


def declare(flows, compartments, infected, rates, **others):
    parameters = dict.fromkeys(rates.split(), Parameter("rate")) | others.pop("parameters", {})
    return js.Model(
        flows, compartments=compartments.split(), infected=infected.split(), parameters=parameters, **others
    )


def dying(y, rate, names):
    return {f"death_{name}": Flow(name, None, rate * y[name]) for name in names.split()}


def sirs(y, p, force):
    return dying(y, p.mu, "S I R") | {
        "birth": Flow(None, "S", p.mu * (y.S + y.I + y.R)),
        "infection": Flow("S", "I", force * y.S),
        "recovery": Flow("I", "R", p.gamma * y.I),
        "waning": Flow("R", "S", p.waning * y.R),
    }


def prevalence(y):
    return y.I / (y.S + y.I + y.R)


def _vectors(y, p, emergence):
    hosts = y.S + y.I + y.R
    return sirs(y, p, p.bites * y.Z / hosts) | dying(y, p.turnover, "X Z") | {
        "vaccination": Flow("S", "R", p.vaccination_rate * y.S, doses=True),
        "emergence": Flow(None, "X", emergence),
        "uptake": Flow("X", "Z", p.bites * y.X * y.I / hosts),
    }  # fmt: skip


def _water(y, p):
    return sirs(y, p, p.contact * y.B / (p.half + y.B)) | {
        "shedding": Flow(None, "B", p.shed * y.I),
        "decay": Flow("B", None, p.decay * y.B),
    }


def _strains(y, p):
    everyone = y.S + y.A + y.B + y.R
    flows = dying(y, p.mu, "S A B R") | {"birth": Flow(None, "S", p.mu * everyone)}
    for name in "AB":
        flows[f"infection_{name}"] = Flow("S", name, p[f"beta_{name}"] * y[name] / everyone * y.S)
        flows[f"recovery_{name}"] = Flow(name, "R", p[f"gamma_{name}"] * y[name])
    return flows | {"waning": Flow("R", "S", p.waning * y.R)}


def _towns(y, p):
    """Towns that mix at home. People move from town i to town j at the rate `travel[i, j]` each."""
    moves = {f"travel_{name}": Flow(name, name, p.travel * y[name][:, None], matrix=True) for name in y}
    return sirs(y, p, p.beta * prevalence(y)) | moves


SIRS = "gamma mu waning"
VECTORS = "S I X Z R", "I Z", f"{SIRS} bites turnover vaccination_rate"
steady_vectors = declare(lambda y, p: _vectors(y, p, p.turnover * (y.X + y.Z)), *VECTORS)
emerging_vectors = declare(lambda y, p: _vectors(y, p, p.emergence), *VECTORS[:2], f"{VECTORS[2]} emergence")
logistic_vectors = declare(
    lambda y, p: _vectors(y, p, (y.X + y.Z) * (p.turnover + p.growth * (1 - (y.X + y.Z) / p.capacity))),
    *VECTORS[:2],
    f"{VECTORS[2]} growth",
    parameters={"capacity": Parameter("people")},
)
water = declare(_water, "S I B R", "I B", f"{SIRS} contact shed decay", parameters={"half": Parameter("number")})
strains = declare(_strains, "S A B R", "A B", "beta_A beta_B gamma_A gamma_B mu waning")
counting_deaths = declare(
    lambda y, p: sirs(y, p, p.beta * prevalence(y)) | {"killed": Flow("I", "D", p.fatality * y.I)},
    "S I R D",
    "I",
    f"{SIRS} beta fatality",
)
towns = declare(
    _towns, "S I R", "I", f"{SIRS} beta", grouped=True, parameters={"travel": Parameter("rate", matrix=True)}
)
# Those who arrive in P go on to I within minutes.
stiff = declare(
    lambda y, p: {
        "infection": Flow("S", "P", p.beta * y.S * y.I / (y.S + y.P + y.I + y.R)),
        "onset": Flow("P", "I", y.P / p.incubation),
        "relapse": Flow("I", "P", jnp.asarray(0.25) * y.I / p.incubation),
        "recovery": Flow("I", "R", p.gamma * y.I),
    },
    "S P I R",
    "P I",
    "beta gamma",
    parameters={"incubation": Parameter("time")},
)


def _boosted(y, p):
    """Immunity wanes in two stages, and exposure in the second, W, renews it."""
    everyone = y.S + y.I + y.W + y.R
    return dying(y, p.mu, "S I W R") | {
        "birth": Flow(None, "S", p.mu * everyone),
        "infection": Flow("S", "I", p.beta * y.I / everyone * y.S),
        "recovery": Flow("I", "R", p.gamma * y.I),
        "fading": Flow("R", "W", p.waning * y.R),
        "waning": Flow("W", "S", p.waning * y.W),
        "boosting": Flow("W", "R", p.boost * p.beta * y.I / everyone * y.W),
    }


boosted = declare(_boosted, "S I W R", "I", f"{SIRS} beta", parameters={"boost": Parameter("number")})
squared = declare(lambda y, p: sirs(y, p, p.beta * prevalence(y) ** 2), "S I R", "I", f"{SIRS} beta")
few_beds = declare(
    lambda y, p: sirs(y, p, p.beta * prevalence(y)) | {"cure": Flow("I", "R", p.cure * jnp.minimum(y.I, p.beds))},
    "S I R",
    "I",
    f"{SIRS} beta cure",
    parameters={"beds": Parameter("people")},
)
