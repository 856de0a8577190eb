import inspect
import json
import subprocess
import sys

import pytest
from cyclopts import App

from jaxseir.cli.cases import cases
from jaxseir.errors import InputError
from jaxseir.readers.cases import CaseOptions

TEXT = "year,week,place,cases\n2016,1,A,3\n2016,2,A,-999\n2016,4,A,5\n2016,1,B,9\n"


def run(*arguments):
    command, bound, _ = App(default_command=cases).parse_args(list(map(str, arguments)))
    command(*bound.args, **bound.kwargs)


def test_json_alone_goes_to_standard_output(write, capsys):
    run(write(TEXT), "--where", "place=A", "--time", "year,week", "--missing", "-999", "--json")
    out, err = capsys.readouterr()
    expected = {
        "observations": 3,
        "missing": 1,
        "total": 8,
        "first": "2016-W01",
        "last": "2016-W04",
        "absent": 1,
    }
    assert expected.items() <= json.loads(out).items()
    assert "--week-system" in err


def test_account_does_not_pass_on_terminal_codes(write, capsys):
    run(write("day,\x1b[31mill\n1,4\n2,3\n"))
    out = capsys.readouterr().out
    assert "total         7" in out
    assert "\x1b" not in out


def test_errors_name_flags(write):
    with pytest.raises(InputError, match="--where"):
        run(write(TEXT))


def test_every_option_is_a_flag():
    assert set(inspect.signature(cases).parameters) - {"file", "json"} == set(CaseOptions.model_fields)


def test_the_command_loads_no_heavy_library_to_start():
    code = "import sys, jaxseir.cli.cases; print(*{'jax', 'pandas', 'openpyxl'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split() == []
