import warnings

import pytest

import jaxseir as js

#: A small programme. Its doses are early, and its bands are wide past them, which keeps the bands few.
SMALL = """
model = "programme"
start = 2026-01-01
ages = [0, 1, 3, 10]
cohorts_until = 0

[parameters]
beta = { kind = "cosine", mean = 300, amplitude = 0.2 }
latent_period = "10 days"
infectious_period = "8 days"
population = [30_000, 55_000, 160_000, 755_000]
birth_rate = 0.03
contact_matrix = [[2, 1, 1, 1], [1, 3, 2, 1], [1, 2, 4, 1], [1, 1, 1, 1]]
fatality = [0.04, 0.02, 0.01, 0.005]
waning_rate = 0.005
imports = 1
maternal_period = "2 months"
unreached = 0.04
dose1_age = "4 months"
dose1_coverage = 0.8
dose1_efficacy = 0.85
dose2_age = "6 months"
dose2_coverage = 0.6
dose2_efficacy = 0.95

[initial]
S = [12_000, 12_000, 20_000, 50_000]
I = [5, 5, 5, 5]
"""


@pytest.fixture
def small(tmp_path):
    """Load the small programme, with more text and with changes."""

    def load(text="", **changes):
        (tmp_path / "small.toml").write_text(SMALL + text)
        return js.load(tmp_path / "small.toml", changes=changes)

    return load


#: A history. The first dose rose three months before the start, so its table has ended but its cohorts have not.
HISTORY = """
model = "programme"
start = 2026
ages = [0, 1, 10]
cohorts_until = 1

[parameters]
beta = 150
latent_period = "10 days"
infectious_period = "8 days"
population = [30_000, 215_000, 755_000]
birth_rate = 0.03
contact_matrix = [[1, 1, 1], [1, 1, 1], [1, 1, 1]]
imports = 50
maternal_period = "2 months"
unreached = 0.1
dose1_age = "4 months"
dose1_coverage = { kind = "table", times = [2020, 2021, 2025.75], values = [0, 0.4, 0.6] }
dose1_efficacy = 0.7
dose2_age = "10 months"
dose2_coverage = 0.35
dose2_efficacy = 0.9

[initial]
from = "history"

[[campaign]]
dates = [2026.5]
ages = ["2 months", 1]
coverage = 0.8
"""


@pytest.fixture(scope="session")
def history(tmp_path_factory):
    (file := tmp_path_factory.mktemp("past") / "history.toml").write_text(HISTORY)
    return file


@pytest.fixture(scope="session")
def today(history):
    """The programme as its history has left it."""
    with warnings.catch_warnings(action="ignore", category=js.InputWarning):
        return js.load(history)
