"""The compiled filter. It knows a model only by its sizes and the addresses of its functions, so it compiles once.

`records` is plain Python. The other modules are numba code, imported only by the process that builds them.
"""

from pathlib import Path

from safe_shield.native.kernels import Kernel

KERNEL = Kernel(f"{__name__}.entries", list(Path(__file__).parent.rglob("*.py")))
