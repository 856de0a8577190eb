import os

import pytest

#: For a test whose model takes half a minute to compile for its own use.
long = pytest.mark.skipif(not os.environ.get("JAXSEIR_LONG_TESTS"), reason="set JAXSEIR_LONG_TESTS=1 to run it")
