"""The build of a kernel: each function is compiled apart from the others, by its annotations."""

import numpy as np
import pytest

from safe_shield import ShieldError
from safe_shield.native.kernels import Kernel
from safe_shield.native.structs import Struct, Vector

SOURCE = """
from safe_shield.native.jit import inlined, kernel
from safe_shield.native.structs import Struct, Vector

class Sums(Struct):
    values: Vector

@kernel
def halves(value: {kind}) -> tuple[float, float]:
    {check}
    return value / 2, value ** 2

@inlined
def fill(sums: Sums) -> None:
    sums.values[1], sums.values[2] = halves(sums.values[0])

def enter(sums: Sums) -> int:
    fill(sums)
    return 7

ENTRIES = (enter,)
"""


class Sums(Struct):
    values: Vector


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SAFE_SHIELD_CACHE", str(tmp_path / "cache"))

    def build(kind="float", check="pass"):
        (source := tmp_path / "small_kernel.py").write_text(SOURCE.format(kind=kind, check=check))
        return Kernel("small_kernel", [source]).entry("enter")

    return build


def test_functions_that_are_compiled_apart_call_each_other(entry):
    sums = Sums(values=np.array([3.0, 0, 0]))
    assert entry()(sums.address) == 7 and sums.values.tolist() == [3, 1.5, 9]


def test_a_function_that_can_raise_is_refused_since_its_caller_would_not_notice(entry):
    with pytest.raises(ShieldError, match="halves can raise or allocate"):
        entry(check="if value < 0: raise ValueError")


def test_an_annotation_that_would_cut_a_number_short_is_refused(entry):
    with pytest.raises(ShieldError, match=r"halves\(float64\)"):
        entry(kind="int")
