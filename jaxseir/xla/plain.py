"""The switch that turns off everything in this package."""

import os

#: It is read once, because functions that are already compiled would not notice a change.
PLAIN = os.environ.get("JAXSEIR_PLAIN", "") not in ("", "0")
