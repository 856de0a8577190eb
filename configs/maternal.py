import jaxseir as js
from jaxseir import Flow, Parameter


def flows(y: js.Values, p: js.Values) -> dict[str, Flow]:
    N = y.M + y.S + y.I + y.R
    force = p.beta * (y.I / N) / (1 + p.saturation * y.I / N)
    return {
        "protected_birth": Flow(None, "M", p.birth_rate * y.R),
        "birth": Flow(None, "S", p.birth_rate * (N - y.R)),
        "loss_of_protection": Flow("M", "S", y.M / p.protection),
        "infection": Flow("S", "I", force * y.S),
        "recovery": Flow("I", "R", y.I / p.infectious_period),
        "vaccination": Flow("S", "R", p.vaccination_rate * y.S, doses=True),
        **{f"death_{name}": Flow(name, None, p.birth_rate * y[name]) for name in y},
    }


rates = {name: Parameter("rate") for name in ("beta", "birth_rate", "vaccination_rate")}
others = {"protection": Parameter("time"), "infectious_period": Parameter("time"), "saturation": Parameter("number", 0)}
msir = js.Model(flows, compartments=["S", "M", "I", "R"], infected=["I"], parameters=rates | others)
