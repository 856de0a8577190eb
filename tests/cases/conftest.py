import warnings

import pytest

from jaxseir.errors import InputWarning
from jaxseir.readers.cases import cases


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(write):
    """Read text as a case file. Its warnings are left to be checked on the result."""

    def read(content, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            return cases(write(content) if isinstance(content, str | bytes) else content, **options)

    return read
