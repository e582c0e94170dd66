"""The filters that the paper compares with, as settings of the same QP.

With a = Lf V + γ and A = Lg V, each keeps Lf b + Lg b·u + α(b) ≥ 0 as a hard row, and minimises:

    ames          ½|u − π|² + ½p·δ²         subject to  a + A·u ≤ δ
    tan           the same, with a stabilising π
    jankovic      |u − π|² + m|δ|²          subject to  Γ(a) + A·(u + δ) ≤ 0, with Γ(a) = κa for a ≥ 0, else a
    cortez        ½(u − π)ᵀG(u − π)         with a stabilising π
    mestres       ½|u − π|² + (a + A·u)/ε
    schneeberger  ½|u − π|²                 subject to  a + A·u ≤ 0

The option `stabilizer` is a controller k(x) that is added to the nominal action. Without it, the nominal action is
taken to be the stabilising one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.core.arrays import as_floats, require_choice, require_positive
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.model import ControlAffineSystem
from safe_shield.model.system import as_list

RELAXED = "relaxed"
_OPTIONS: dict[str, tuple[str, ...]] = {
    RELAXED: (),
    "ames": (),
    "jankovic": ("m", "kappa"),
    "tan": ("stabilizer",),
    "cortez": ("stabilizer", "metric"),
    "mestres": ("epsilon",),
    "schneeberger": (),
}
METHODS = tuple(_OPTIONS)


class Method(NamedTuple):
    """A filter by name, and how its QP differs from the paper's, in the symbols of this module's docstring.

    Attributes:
        stabilizer: The controller that is added to the nominal action.
        metric: The matrix G that weighs the change to the action; None for the shield's `weights`.
        row: Whether V's condition is a constraint.
        softness: One over the root of the price of that constraint's slack; 0 without a slack.
        softness_per_gain: The same, for a slack on each input.
        boost: The factor κ.
        price: The weight of V's condition as a term of the cost.
    """

    name: str
    stabilizer: tuple[sympy.Expr, ...] = ()
    metric: NDArray[np.float64] | None = None
    row: bool = True
    softness: float = 0.0
    softness_per_gain: float = 0.0
    boost: float = 1.0
    price: float = 0.0


def read_method(
    system: ControlAffineSystem, name: str, options: Mapping[str, Any] | None, p: float, has_lyapunov: bool
) -> Method:
    """Return the settings of a filter."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"method_options must be a table of names and values, not {quoted(options)}.")
    name = require_choice(name, METHODS, "method")
    options = {str(key).lower(): value for key, value in (options or {}).items()}
    if unknown := [key for key in options if key not in _OPTIONS[name]]:
        raise InputError(
            f"method_options: {name} has no option {unknown[0]!r}. It takes {', '.join(_OPTIONS[name]) or 'none'}."
        )
    if not has_lyapunov and name not in (RELAXED, "cortez"):
        raise InputError(f"method: {name} needs a Lyapunov function. Set lyapunov.")
    stabilizer = tuple(
        system.parse(text, "method_options.stabilizer") for text in as_list(options.get("stabilizer", []))
    )
    if len(stabilizer) not in (0, len(system.inputs)):
        raise InputError(f"method_options.stabilizer: give one expression for each of {', '.join(system.inputs)}.")
    match name:
        case "ames" | "tan":
            return Method(name, stabilizer, softness=p**-0.5)
        case "jankovic":
            weight = require_positive(options.get("m", p), "method_options.m")
            kappa = require_positive(options.get("kappa", (weight + 1) / weight), "method_options.kappa")
            if kappa < 1:
                raise InputError(f"method_options.kappa must be at least 1, not {kappa}.")
            return Method(name, softness_per_gain=weight**-0.5, boost=kappa)
        case "cortez":
            return Method(name, stabilizer, _read_metric(options.get("metric"), len(system.inputs)), row=False)
        case "mestres":
            return Method(
                name, row=False, price=1 / require_positive(options.get("epsilon", 0.01), "method_options.epsilon")
            )
    return Method(name)


def _read_metric(value: Any, m: int) -> NDArray[np.float64] | None:
    if value is None:
        return None
    metric = as_floats(value, "method_options.metric")
    symmetric = metric.shape == (m, m) and np.isfinite(metric).all() and np.allclose(metric, metric.T)
    if not (symmetric and np.linalg.eigvalsh(metric).min() > 0):
        raise InputError(f"method_options.metric must be a symmetric, positive definite {m}×{m} matrix.")
    return metric.copy()
