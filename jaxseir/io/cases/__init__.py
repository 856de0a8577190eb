"""Read case counts from files as health agencies publish them."""

from jaxseir.io.cases.options import CaseOptions
from jaxseir.io.cases.read import cases
from jaxseir.io.cases.result import Cases

__all__ = ["CaseOptions", "Cases", "cases"]
