"""Read case counts from files as health agencies publish them."""

from jaxseir.readers.cases.options import CaseOptions
from jaxseir.readers.cases.read import cases
from jaxseir.readers.cases.result import Cases

__all__ = ["CaseOptions", "Cases", "cases"]
