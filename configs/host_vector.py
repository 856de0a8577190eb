"""An infection that mosquitoes carry between people, after Ross and Macdonald, with seasonal emergence."""

import jaxseir as js
from jaxseir import Flow, Parameter


def people(y: js.Values) -> float:
    return y.S + y.I + y.R


def flows(y: js.Values, p: js.Values) -> dict[str, Flow]:
    bites_each = p.biting_rate / people(y)  # The bites a year that one mosquito gives to one person.
    return {
        "birth": Flow(None, "S", p.birth_rate * people(y)),
        "infection": Flow("S", "I", bites_each * p.to_person * y.Iv * y.S),
        "recovery": Flow("I", "R", y.I / p.infectious_period),
        "waning": Flow("R", "S", p.waning_rate * y.R),
        "vaccination": Flow("S", "R", p.vaccination_rate * y.S, doses=True),
        **{f"death_{name}": Flow(name, None, p.birth_rate * y[name]) for name in ("S", "I", "R")},
        "emergence": Flow(None, "Sv", p.emergence),
        "uptake": Flow("Sv", "Ev", bites_each * p.to_mosquito * y.I * y.Sv),
        "incubation": Flow("Ev", "Iv", y.Ev / p.incubation_period),
        **{f"death_{name}": Flow(name, None, y[name] / p.mosquito_life) for name in ("Sv", "Ev", "Iv")},
    }


rates = ("birth_rate", "biting_rate", "emergence", "waning_rate", "vaccination_rate")
times = ("infectious_period", "incubation_period", "mosquito_life")
model = js.Model(
    flows,
    name="host_vector",
    compartments=["S", "I", "R", "Sv", "Ev", "Iv"],
    infected=["I", "Ev", "Iv"],
    immune="R",
    not_people=["Sv", "Ev", "Iv"],
    parameters=dict.fromkeys(rates, Parameter("rate"))
    | dict.fromkeys(times, Parameter("time"))
    | dict.fromkeys(("to_person", "to_mosquito"), Parameter("fraction")),
    outputs={"prevalence": lambda y, p: y.I / people(y)},
)
