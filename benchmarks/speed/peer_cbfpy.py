"""cbfpy's CLF-CBF QP, which is Ames's: the same size as ours, with the slack on V's row instead of the barrier's.

It runs jitted, in float64, with the CPU settings that cbfpy recommends. Run as a script, this filters one state.
"""

import os

os.environ |= {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "OPENBLAS_NUM_THREADS": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
}

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CLFCBF, CLFCBFConfig


def controller(a: Any, g: Any, centres: Any, used: Any, radius: float, limit: float | None) -> Callable[..., Any]:
    """Return the filter for ẋ = a·x + g·u among balls, with V = |x|², as a function of state and nominal action."""
    n, m = g.shape

    class Config(CLFCBFConfig):
        def f(self, z: Any, *_: Any) -> Any:
            return a @ z

        def g(self, *_: Any) -> Any:
            return jnp.asarray(g)

        def h_1(self, z: Any, *_: Any) -> Any:
            return (((z - centres) * used) ** 2).sum(axis=1) - radius**2

        def V_1(self, z: Any, *_: Any) -> Any:
            return jnp.array([z @ z])

        def F(self, _: Any, nominal: Any) -> Any:
            return -nominal

    bounds = {} if limit is None else {"u_min": np.full(m, -limit), "u_max": np.full(m, limit)}
    # Hard barrier rows, as ours are. That is also the faster of cbfpy's two modes.
    qp = CLFCBF.from_config(Config(n, m, relax_qp=False, init_args=(np.zeros(m),), **bounds))
    return lambda state, nominal: qp.controller(state, jnp.zeros(n), nominal)


def on_linear() -> Callable[..., Any]:
    """Return the filter for the linear benchmark."""
    return controller(np.eye(2), np.eye(2), np.array([[0.0, 4.0]]), np.ones((1, 2)), 2.0, None)


def compiled(function: Callable[..., Any], batched: bool = False) -> Callable[..., np.ndarray]:
    """Return `function` jitted, with its answer delivered as a NumPy array."""
    jitted = jax.jit(jax.vmap(function) if batched else function)
    return lambda state, nominal: np.asarray(jitted(state, nominal))


if __name__ == "__main__":
    print(compiled(on_linear())(np.array([3.0, 3.0]), np.zeros(2)))
