"""The paper's QP with one barrier and no limits, in closed form, and its ten critical regions.

With Fb and FV the two rows' values at (π, s = 1):  u = π + λ1·Lg b − λ2·Lg V  and  s = 1 + λ1·α(b)/p.
"""

from safe_shield.filters.qp.kernel.records import (
    BOTH_1,
    BOTH_2,
    BOTH_3,
    BOTH_4,
    BOTH_5,
    CBF_1,
    CBF_2,
    CLF_1,
    CLF_2,
    NONE,
    Work,
)
from safe_shield.filters.qp.kernel.vectors import ROUNDING, dot, largest
from safe_shield.native.jit import inlined, kernel

PARALLEL = 1e-30  # The squared sine below which two gradients differ by rounding alone.
CANCELLATION = 1e4  # A correction this much larger than its terms' sum has lost too many digits.


@inlined
def solve_closed_form(w: Work) -> bool:
    """Solve at a safe state. Return False if there is no solution, a limit binds, or too many digits were lost."""
    model, c = w.model, w.conditions
    m, spread, nominal, u = model.m, model.spread, w.nominal, w.u
    lgb, lgv, alpha = c.gain[0], c.lyapunov_gain, c.alpha[0]
    fb, fb_size = c.drift[0] + alpha, abs(c.drift[0]) + alpha
    fv, fv_size = c.lyapunov_drift[0] + c.rate[0], abs(c.lyapunov_drift[0]) + abs(c.rate[0])
    give = (alpha * model.slack_spread) ** 2
    fb_prime, v, overlap = give, 0.0, 0.0
    for j in range(m):
        metric = spread[j] * spread[j]
        fb, fb_size = fb + lgb[j] * nominal[j], fb_size + abs(lgb[j] * nominal[j])
        fv, fv_size = fv + lgv[j] * nominal[j], fv_size + abs(lgv[j] * nominal[j])
        fb_prime += metric * lgb[j] * lgb[j]
        v += metric * lgv[j] * lgv[j]
        overlap += metric * lgb[j] * lgv[j]
    if not w.stabilise:
        fv, fv_size, v, overlap = -1.0, 0.0, 0.0, 0.0
    fb_noise, fv_noise = ROUNDING * fb_size, ROUNDING * fv_size
    if not fb_noise + fv_noise + fb_prime + v < 1e150:
        return False

    lambda1 = lambda2 = shared = 0.0  # `shared` is the part of Lg b along Lg V, which the two terms of u cancel.
    fb_left, fv_left, parallel = fb, fv, False
    if fb >= -fb_noise and fv <= fv_noise:
        pass
    elif fb < 0 and fb_prime > 0 and fv * fb_prime - fb * overlap <= fv_noise * fb_prime:
        lambda1 = -fb / fb_prime
        fb_left, fv_left = 0.0, fv + lambda1 * overlap
    elif fv > 0 and v > 0 and fb * v - fv * overlap >= -fb_noise * v:
        lambda2 = fv / v
        fb_left, fv_left = fb - lambda2 * overlap, 0.0
    elif v > 0:
        shared, lambda2 = overlap / v, fv / v
        across = _across(w, 0, shared)
        if across + give == 0:
            return False
        lambda1 = (lambda2 * overlap - fb) / (across + give)
        fb_left = fv_left = 0.0
        parallel = across == 0
    else:
        return False

    along_barrier = 0.0 if parallel else lambda1
    for j in range(m):
        u[j] = nominal[j]
        if lambda1 != 0 or lambda2 != 0:
            u[j] += spread[j] * spread[j] * (along_barrier * (lgb[j] - shared * lgv[j]) - lambda2 * lgv[j])
        if not model.low[j] <= u[j] <= model.high[j]:
            return False
    if largest(nominal, m) > CANCELLATION * largest(u, m):
        return False
    w.slack[0] = 1 + lambda1 * alpha * model.slack_spread**2
    w.cbf_active[0] = fb_left <= fb_noise
    w.clf_active = fv_left >= -fv_noise
    return w.slack[0] < 1e300


@inlined
def _across(w: Work, k: int, shared: float) -> float:
    """Return |Lg b − shared·Lg V|², which is (|Lg b|²·v − c²)/v without its cancellation; 0 if they are parallel."""
    lgb, lgv, spread = w.conditions.gain[k], w.conditions.lyapunov_gain, w.model.spread
    across = whole = 0.0
    for j in range(w.model.m):
        across += (spread[j] * (lgb[j] - shared * lgv[j])) ** 2
        whole += (spread[j] * lgb[j]) ** 2
    return across if across > PARALLEL * whole else 0.0


@inlined
def critical_region(w: Work, k: int) -> int:
    """Return the paper's region, given which rows are tight and that no barrier but the k-th is."""
    c, m = w.conditions, w.model.m
    flat = w.clf_active and largest(c.lyapunov_gain, m) == 0
    if not w.cbf_active[k]:
        return NONE if not w.clf_active else CLF_2 if flat else CLF_1
    if c.alpha[k] != 0:
        return CBF_1 if not w.clf_active else BOTH_4 if flat else BOTH_1
    return _region_on_the_edge(w, k, flat)


@kernel
def _region_on_the_edge(w: Work, k: int, flat: bool) -> int:
    lgb, lgv, m = w.conditions.gain[k], w.conditions.lyapunov_gain, w.model.m
    powerless = largest(lgb, m) == 0
    if not w.clf_active:
        return CBF_2 if powerless else CBF_1
    if flat:
        return BOTH_5 if powerless else BOTH_4
    if powerless:
        return BOTH_2
    return BOTH_3 if _across(w, k, dot(lgb, lgv, m) / dot(lgv, lgv, m)) == 0 else BOTH_1
