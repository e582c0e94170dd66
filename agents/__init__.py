"""Train and evaluate agents under the shield. Importing this package loads neither torch nor matplotlib."""

import importlib
from typing import TYPE_CHECKING, Any

from safe_shield.agents.evaluation.api import evaluate
from safe_shield.agents.evaluation.report import Evaluation
from safe_shield.agents.evaluation.traces import read_trace
from safe_shield.agents.policies import builtin as _builtin
from safe_shield.agents.policies.builtin import make_policy
from safe_shield.agents.training.runs import Run, load_run

if TYPE_CHECKING:
    from safe_shield.agents.sweeps.api import SweepResult, sweep
    from safe_shield.agents.training.api import train
    from safe_shield.agents.training.callback import ShieldCallback

POLICIES: tuple[str, ...] = _builtin.POLICIES
"""The names of the built-in policies, for `evaluate` and `make_policy`.

- `"zero"`: the allowed action nearest to zero.
- `"random"`: uniform between the limits. An input without limits is standard normal.
- `"adversarial"`: an extreme action that heads for the nearest limit. It is greedy, so it is a test of a shield and not
  a search for the worst case.
"""

__all__ = [
    "POLICIES",
    "Evaluation",
    "Run",
    "ShieldCallback",
    "SweepResult",
    "evaluate",
    "load_run",
    "make_policy",
    "read_trace",
    "sweep",
    "train",
]

_LAZY = {
    "ShieldCallback": "training.callback",
    "SweepResult": "sweeps.api",
    "sweep": "sweeps.api",
    "train": "training.api",
}


def __getattr__(name: str) -> Any:
    """Load the training side when it is first used."""
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
