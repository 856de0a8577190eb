"""Numbers, tables and campaigns in words, as both the terminal and a report give them."""

from jaxseir.words.draws import describe_draws
from jaxseir.words.parameters import DERIVED, DOUBTS, MEANINGS
from jaxseir.words.plans import alternative_rows, describe_campaign, describe_rounds, describe_simple_plan
from jaxseir.words.risk import describe_outbreaks, describe_risk, risk_rows
from jaxseir.words.text import aligned, amount, capitalised, in_years, listed, span

__all__ = [
    "DERIVED",
    "DOUBTS",
    "MEANINGS",
    "aligned",
    "alternative_rows",
    "amount",
    "capitalised",
    "describe_campaign",
    "describe_draws",
    "describe_outbreaks",
    "describe_risk",
    "describe_rounds",
    "describe_simple_plan",
    "in_years",
    "listed",
    "risk_rows",
    "span",
]
