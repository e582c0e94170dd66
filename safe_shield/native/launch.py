"""The script that runs `build` as a process of its own: `python launch.py MODULE PREFIX OUTPUT [TEMPLATE ...]`.

So the user's process neither imports numba nor lends the kernel its numba settings. The user is waiting, and this
process imports as little as it can.
"""

import gc
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any


class _BarePackages:
    """Finds this project's packages as mere folders. Their `__init__.py` would import all of it, and sympy too."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.partition(".")[0] != "safe_shield":
            return None
        specs = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, specs), None)
        if spec is not None and spec.submodule_search_locations is not None:
            spec.loader = None
        return spec


if __name__ == "__main__":
    gc.disable()  # The process is short, and collecting would take a quarter of its time.
    sys.meta_path.insert(0, _BarePackages())
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would load its BLAS, which no kernel calls.
    from safe_shield.native.build import build

    Path(sys.argv[3]).write_bytes(build(sys.argv[1], sys.argv[2], *sys.argv[4:]))
