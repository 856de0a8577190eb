"""Numbers, tables and campaigns in words, as both the terminal and a report give them."""

from jaxseir.words.draws import describe_draws
from jaxseir.words.parameters import DERIVED, DOUBTS, MEANINGS
from jaxseir.words.plans import (
    alternative_rows,
    comparison_rows,
    describe_campaign,
    describe_rounds,
    describe_simple_plan,
)
from jaxseir.words.risk import describe_outbreaks, describe_risk, risk_rows
from jaxseir.words.text import aligned, amount, capitalised, listed
from jaxseir.words.value import describe_choice

__all__ = [
    "DERIVED",
    "DOUBTS",
    "MEANINGS",
    "aligned",
    "alternative_rows",
    "amount",
    "capitalised",
    "comparison_rows",
    "describe_campaign",
    "describe_choice",
    "describe_draws",
    "describe_outbreaks",
    "describe_risk",
    "describe_rounds",
    "describe_simple_plan",
    "listed",
    "risk_rows",
]
