"""XLA takes each option that jaxseir gives it, and each still has its effect."""

import platform
import re
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxseir import InputWarning
from jaxseir.startup import LIBRARY_OPTION, jaxlib_version
from jaxseir.xla import Effort, cores, efforts

pytestmark = pytest.mark.quick

LARGE = np.ones(2**20)
WIDE_VECTORS = pytest.mark.skipif(platform.machine() != "x86_64", reason="Only x86 has vectors of several widths.")
OLDER_GENERATOR = pytest.mark.skipif(jaxlib_version() >= (0, 11, 1), reason="jaxseir gives it only to older versions.")


def compiled_with(options, function, argument):
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.jit(lambda x: function(x), compiler_options=options).lower(argument).compile()


def with_and_without(effort, name):
    options = efforts.options(effort, "cpu")
    return options, {key: value for key, value in options.items() if key != name}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("effort", get_args(Effort))
def test_no_option_is_refused(effort):
    efforts._is_known.cache_clear()  # noqa: SLF001
    options = efforts.options(effort, "cpu")
    assert options[LIBRARY_OPTION] == ""
    assert compiled_with(options, jnp.negative, 1.0)(1.0) == -1


def test_an_option_that_is_refused_is_named(monkeypatch):
    monkeypatch.setattr(efforts, "_ALWAYS", {"xla_has_no_such_option": True})
    with pytest.warns(InputWarning, match="xla_has_no_such_option.*may be wrong"):
        assert "xla_has_no_such_option" not in efforts.options("quick", "cpu")


@pytest.mark.parametrize(
    ("effort", "name", "other"),
    [
        ("least", "xla_backend_optimization_level", 3),
        ("quick", "xla_backend_optimization_level", 3),
        pytest.param("full", "xla_cpu_prefer_vector_width", 128, marks=WIDE_VECTORS),
        pytest.param("fused quickly", "xla_cpu_use_fusion_emitters", True, marks=OLDER_GENERATOR),
    ],
)
def test_an_option_changes_the_machine_code(effort, name, other, tmp_path):
    def loops(x):
        return jax.lax.scan(lambda z, row: (z + row, jnp.sort(z)), x[0], x / (1 + x * x)), jnp.exp(x[::-1]).sum(1)

    def machine_code(options, folder):
        compiled_with(options | {"xla_dump_to": str(folder)}, loops, np.ones((999, 6)))
        return sorted(path.read_bytes() for path in folder.glob("*.o"))

    options = efforts.options(effort, "cpu")
    code = machine_code(options, tmp_path / "first")
    assert name in options
    assert (
        machine_code(options, tmp_path / "again") == code != machine_code(options | {name: other}, tmp_path / "other")
    )


@pytest.mark.skipif(cores() < 2, reason="XLA shares work only among several cores.")
@pytest.mark.parametrize("effort", ["full", "fused"])
def test_a_step_is_not_shared_among_threads(effort):
    texts = [
        compiled_with(each, jnp.tanh, LARGE).as_text() for each in with_and_without(effort, "xla_disable_hlo_passes")
    ]
    assert [bool(re.search(r'partitions":\["', text)) for text in texts] == [False, True]


def test_a_sum_over_one_entry_is_left_in_a_fused_step():
    def summed(x):
        return jax.lax.reduce([x[None], 2 * x[None]], [0.0, 0.0], lambda a, b: [a[0] + b[0], a[1] + b[1]], (0,))

    texts = [
        compiled_with(each, summed, LARGE).as_text() for each in with_and_without("fused", "xla_disable_hlo_passes")
    ]
    assert [" reduce(" in text for text in texts] == [True, False]
