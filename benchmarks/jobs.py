"""Scenarios that are too large, or too slow, to bundle."""

import numpy as np

import jaxseir as js

SEASONS = {"kind": "cosine", "mean": 400, "amplitude": 0.3}
STAGES = """
from jaxseir import Flow, Model, Parameter

LATENT, INFECTIOUS = [f"E{i}" for i in range(5)], [f"I{i}" for i in range(5)]


def flows(y, p):
    people, chain = sum(y.values()), [*LATENT, *INFECTIOUS, "R"]
    found = {
        "birth": Flow(None, "S", p.birth_rate * people),
        "infection": Flow("S", "E0", p.beta * y.S * sum(y[name] for name in INFECTIOUS) / people),
    }
    for a, b in zip(chain, chain[1:]):
        found[f"leaving_{a}"] = Flow(a, b, 5 * y[a] / (p.latent_period if a in LATENT else p.infectious_period))
    return found | {f"death_{name}": Flow(name, None, p.birth_rate * y[name]) for name in y}


units = {"birth_rate": "rate", "beta": "rate", "latent_period": "time", "infectious_period": "time"}
model = Model(
    flows,
    compartments=["S", *LATENT, *INFECTIOUS, "R"],
    infected=LATENT + INFECTIOUS,
    parameters={name: Parameter(unit) for name, unit in units.items()},
)
"""
STAGES_SCENARIO = """
model = "stages.py:model"
disease = "measles"
parameters.beta = { kind = "cosine", amplitude = 0.3 }
"""


def ages(groups: int) -> js.Scenario:
    """Measles over 80 years of life in equal groups, with made-up contacts that are highest at school."""
    width = 80 / groups
    age = (np.arange(groups) + 0.5) * width
    apart, at_school = np.abs(age[:, None] - age), (age[:, None] < 20) & (age < 20)
    contacts = 0.4 + (3 + 6 * at_school) * np.exp(-((apart / 6) ** 2)) + 0.8 * np.exp(-(((apart - 28) / 7) ** 2))
    people = 1e7 * np.exp(-age / 40) / np.exp(-age / 40).sum()
    parameters = {
        "population": people,
        "birth_rate": 0.0285,
        "death_rate": 0.025 + (age == age[-1]) / width,
        "ageing_rate": 1 / width,
        "newborn_coverage": 0.8,
        "contact_matrix": contacts,
        "latent_period": "8 days",
        "infectious_period": "5 days",
        "beta": SEASONS,
    }
    return js.Scenario(
        js.models.age_seir,
        groups=[f"{start:g}" for start in age - width / 2],
        parameters=parameters,
        initial={"S": 0.05 * people, "I": np.full(groups, 2 * width)},
        settings={
            "sweep": {"vary": {"newborn_coverage": {"start": 0.2, "stop": 0.99, "points": 16}}},
            "design": {"steps": 4},
        },
    )
