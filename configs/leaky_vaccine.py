"""An infection that leaves no immunity, and a vaccine that wanes and only lowers the risk.

The structure is that of Kribs-Zaleta and Velasco-Hernandez (2000). Those who recover are unvaccinated again, so
infection replaces protected people by susceptible ones, and can last although r0 is below 1.
"""

import jaxseir as js
from jaxseir import Flow, Parameter


def prevalence(y: js.Values, p: js.Values) -> float:
    return y.I / (y.S + y.I + y.V)


def flows(y: js.Values, p: js.Values) -> dict[str, Flow]:
    force = p.beta * prevalence(y, p)
    return {
        "birth": Flow(None, "S", p.birth_rate * (y.S + y.I + y.V)),
        "infection": Flow("S", "I", force * y.S),
        "breakthrough": Flow("V", "I", p.leak * force * y.V),
        "recovery": Flow("I", "S", y.I / p.infectious_period),
        "vaccination": Flow("S", "V", p.vaccination_rate * y.S, doses=True),
        "waning": Flow("V", "S", p.waning_rate * y.V),
        **{f"death_{name}": Flow(name, None, p.birth_rate * y[name]) for name in y},
    }


model = js.Model(
    flows,
    name="leaky_vaccine",
    compartments=["S", "I", "V"],
    infected=["I"],
    parameters=dict.fromkeys(("beta", "birth_rate", "vaccination_rate", "waning_rate"), Parameter("rate"))
    | {"leak": Parameter("fraction"), "infectious_period": Parameter("time")},
    outputs={"prevalence": prevalence},
)
