"""The epidemic of `reference.py` as a user of each kind of model would write it, in files."""

from typing import NamedTuple

import numpy as np
import tomli_w
from combinations import reference as r

FLOWS = """
import jax.numpy as jnp
import jaxseir as js
from jaxseir import Flow, Parameter

def flows(y, p):
    everyone = jnp.sum(y.S + y.E + y.I + y.R)
    infectious = p.contact_matrix @ y.I if GROUPED else y.I
    ageing = {
        f"ageing_{name}": Flow(name, name, p.ageing_rate * jnp.array([1, 1, 0]) * y[name], shift=1)
        for name in ("SIR" if DELAYED else "SEIR") if GROUPED
    }
    return {
        "birth": Flow(None, "S", p.birth_rate * everyone * (jnp.array([1, 0, 0]) if GROUPED else 1)),
        "infection": Flow("S", "E", p.beta * y.S * infectious / everyone),
        "onset": Flow("E", "I", y.matured if DELAYED else y.E / p.latent_period),
        "recovery": Flow("I", "R", y.I / p.infectious_period),
        "vaccination": Flow("S", "R", p.vaccination_rate * y.S, doses=True),
        "waning": Flow("R", "S", p.waning_rate * y.R),
        **{f"death_{name}": Flow(name, None, p.birth_rate * y[name]) for name in "SEIR"},
        **ageing,
    }

declared = dict.fromkeys(["beta", "birth_rate", "vaccination_rate", "waning_rate"], Parameter("rate"))
declared |= dict.fromkeys(["latent_period", "infectious_period"], Parameter("time"))
if GROUPED:
    declared |= {"contact_matrix": Parameter("number", matrix=True), "ageing_rate": Parameter("rate")}
delay = js.Delay("infection", by="latent_period", loss="birth_rate") if DELAYED else None
model = js.Model(flows, compartments="SEIR", infected="EI", parameters=declared, grouped=GROUPED, delay=delay)
"""

FIELD = f"""
import jax.numpy as jnp
import jaxseir as js

def new(t, y, p):
    return jnp.array([0, p["beta"] * (1 + {r.SEASON} * jnp.cos(2 * jnp.pi * t)) * y[0] * y[2] / y.sum(), 0, 0])

def field(t, y, p):
    S, E, I, R = y
    infected, immunised = new(t, y, p)[1], p["vaccination_rate"] * S - p["waning_rate"] * R
    onset, recovery, born = E / {r.LATENT}, I / {r.INFECTIOUS}, {r.BIRTHS} * y.sum()
    return jnp.array([born - infected - immunised, infected - onset, onset - recovery, recovery + immunised]) - {r.BIRTHS} * y

rates = dict(beta=1, vaccination_rate=0, waning_rate=0)
model = js.Model.from_field(field, compartments="SEIR", infected="EI", parameters=rates, period=1, new_infections=new)
"""  # noqa: E501

_AT_START = {name: share * r.SIZES[0] for name, share in r.SHARES.items()}
ODE = f"""
par beta=1, v=0, w=0, mu={r.BIRTHS}, eps={r.SEASON}
N=S+E+I+R
new=beta*(1+eps*cos(2*pi*t))*S*I/N
S'=mu*(N-S)-new-v*S+w*R
E'=new-E/{r.LATENT}-mu*E
I'=E/{r.LATENT}-I/{r.INFECTIOUS}-mu*I
R'=I/{r.INFECTIOUS}+v*S-w*R-mu*R
init {", ".join(f"{name}={count}" for name, count in _AT_START.items())}
done
"""


def sbml():
    """Return the same reactions in SBML, with time in days."""
    import libsbml

    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    room = model.createCompartment()
    room.setId("country"), room.setSize(1), room.setConstant(True)
    for name, count in _AT_START.items():
        species = model.createSpecies()
        species.setId(name), species.setCompartment("country"), species.setInitialAmount(count)
        species.setHasOnlySubstanceUnits(True), species.setBoundaryCondition(False), species.setConstant(False)
    for name, value in {"beta": 1, "v": 0, "w": 0, "mu": r.BIRTHS / 365}.items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(True)
    for name, source, target, rate in [
        ("birth", None, "S", "mu * (S + E + I + R)"),
        ("infection", "S", "E", f"beta * (1 + {r.SEASON} * cos(2 * pi * time / 365)) * S * I / (S + E + I + R)"),
        ("onset", "E", "I", f"E / {365 * r.LATENT}"),
        ("recovery", "I", "R", f"I / {365 * r.INFECTIOUS}"),
        ("vaccination", "S", "R", "v * S"),
        ("waning", "R", "S", "w * R"),
        *((f"death_{name}", name, None, f"mu * {name}") for name in "SEIR"),
    ]:
        reaction = model.createReaction()
        reaction.setId(name), reaction.setReversible(False), reaction.setFast(False)
        for end, create in ((source, reaction.createReactant), (target, reaction.createProduct)):
            if end:
                part = create()
                part.setSpecies(end), part.setStoichiometry(1), part.setConstant(True)
        for other in {"birth": "EIR", "infection": "IR"}.get(name, ""):
            reaction.createModifier().setSpecies(other)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(rate))
    return libsbml.writeSBMLToString(document)


class Names(NamedTuple):
    """The PATHs of three rates in one kind of model, and the years in the unit of time of the first and the last."""

    beta: str = "beta.mean"
    vaccination: str = "vaccination_rate"
    waning: str = "waning_rate"
    years: float = 1.0


def names_in(kind):
    files = {".ode": Names("beta", "v", "w"), "SBML": Names("beta", "v", "w", 1 / 365)}
    return files.get(kind, Names("beta") if kind == "field" else Names())


def write_scenario(kind, epidemic, folder):
    """Write `scenario.toml`, and the files that it names."""
    features, names, people = epidemic.features, names_in(kind), epidemic.people[0]
    rates = {"beta": epidemic.beta, names.waning: r.WANING[30.0]}
    document = {"parameters": (parameters := {name: rate * names.years for name, rate in rates.items()})}
    parameters[names.vaccination] = epidemic.rate(0)[0, 0].item()
    if kind in (".ode", "SBML"):
        file, text, unit = ("model.ode", ODE, "year") if kind == ".ode" else ("model.xml", sbml(), "day")
        (folder / file).write_text(text)
        document["model"] = {"file": file, "time_unit": unit, "infected": ["E", "I"], "immune": "R"}
        document["model"]["rates"] = ["v"]
    else:
        by_age = np.ndarray.tolist if "ages" in features else np.ndarray.item
        parameters["population"] = by_age(people)
        document["initial"] = {name: by_age(r.SHARES[name] * people) for name in "SI"}
        document["model"] = _python_model(kind, "ages" in features, folder)
    if kind in ("built in", "flows", "delay"):
        parameters["beta"] = {"kind": "cosine", "mean": epidemic.beta, "amplitude": r.SEASON}
        parameters |= {"birth_rate": r.BIRTHS, "latent_period": r.LATENT, "infectious_period": r.INFECTIOUS}
    if "ages" in features:
        document["ages"], parameters["contact_matrix"] = r.AGES, r.CONTACTS.tolist()
    if "places" in features:
        columns = {"place": r.PLACES, "population": r.SIZES, names.vaccination: epidemic.rate(0)[:, 0]}
        if "initial" in document and "ages" not in features:
            columns |= {f"initial.{name}": r.SHARES[name] * r.SIZES for name in document.pop("initial")}
        _write_table(folder / "places.csv", columns, zip(*columns.values(), strict=True))
        document["places"] = {"file": "places.csv", "mixing": {"values": r.TIME_SPENT.tolist()}}
    if "pulses" in features:
        document["pulse"] = r.PULSE
    if "campaigns" in features:
        reach = {"ages": [0, 20], "places": r.PLACES[:1]}
        document["campaign"] = [r.CAMPAIGN | {key: value for key, value in reach.items() if key in features}]
    if "tables" in features:
        rows = [(time, rate * names.years) for time, rate in r.WANING.items()]
        _write_table(folder / "waning.csv", ["time", "rate"], rows)
        parameters[names.waning] = {"kind": "table", "file": "waning.csv", "time_unit": "years", "counts": "per year"}
    (folder / "scenario.toml").write_text(tomli_w.dumps(document))


def write_cases(times, counts, folder):
    _write_table(folder / "cases.csv", ["time", "cases"], zip(times[:-1], counts, strict=True))


def _python_model(kind, grouped, folder):
    if kind == "built in":
        return "age_seir" if grouped else "seir"
    if kind == "delay" and not grouped:
        return "delay_seir"
    settings = f"GROUPED, DELAYED = {grouped}, {kind == 'delay'}"
    (folder / "model.py").write_text(FIELD if kind == "field" else settings + FLOWS)
    return "model.py:model"


def _write_table(path, header, rows):
    path.write_text("\n".join(",".join(map(str, row)) for row in (header, *rows)) + "\n")
