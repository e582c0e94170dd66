"""The compiled solver and filter. As with the QP's, `records` is plain Python and the rest is numba code."""

from pathlib import Path

from safe_shield.filters.qp import kernel as step_check
from safe_shield.native.kernels import Kernel

KERNEL = Kernel(
    f"{__name__}.entries",
    [path for file in (__file__, step_check.__file__) for path in Path(file).parent.rglob("*.py")],
    "the solver for safe sets",
)
