"""Safety filters: the protocol that the wrappers know, and the shields that follow it."""

from safe_shield.filters.guards import Guards
from safe_shield.filters.kinds import load_filter, register_filter
from safe_shield.filters.lookahead import Evidence, LookaheadShield, Simulator
from safe_shield.filters.protocol import BoundFilter, Plant, SafetyFilter
from safe_shield.filters.qp import methods as _methods
from safe_shield.filters.qp.data import QPData
from safe_shield.filters.qp.kernel import records as _records
from safe_shield.filters.qp.shield import Shield
from safe_shield.filters.reachability import Findings, Grid, ReachabilityShield
from safe_shield.filters.result import FilterResult

STATUSES: tuple[str, ...] = _records.STATUSES
"""The values of a step's `status`. The first three promise a safe step, provided that the step was checked.

- `"ok"`: a `Shield` executes the answer of its quadratic program, which may differ from the policy's action. The other
  shields execute the policy's own action.
- `"adjusted"`: that action did not pass the check, and a nearby one that did is executed.
- `"stability_relaxed"`: the step is safe, but the Lyapunov function falls more slowly than it should, or rises.
- `"recovering"`: the state is outside the set that the shield can keep safe, and the action leads back.
- `"infeasible"`: no allowed action was shown to be safe. The least unsafe one found is executed.
"""

REGIONS: tuple[str, ...] = _records.REGIONS
"""The values of a step's `region`, which says what constrains the answer of a `Shield`'s quadratic program.

- `"none"`: nothing does.
- `"cbf-1"`, `"cbf-2"`: a barrier does.
- `"clf-1"`, `"clf-2"`: the Lyapunov function does.
- `"both-1"`, `"both-2"`, `"both-3"`, `"both-4"`, `"both-5"`: both do.
- `"other"`: an input limit or a second barrier does.

The number 1 is the usual case. The higher ones are degenerate, as where no input affects the barrier at that state.
"""

EQUILIBRIA: tuple[str, ...] = _records.EQUILIBRIA
"""The values of a step's `equilibrium`, which says where the state has been at rest for ten steps under a `Shield`.

- `"none"`: it has not.
- `"goal"`: at the goal.
- `"boundary"`: against the edge of the safe set.
- `"interior"`: anywhere else.
"""

METHODS: tuple[str, ...] = _methods.METHODS
"""The values of a `Shield`'s `method`. All but the default are for comparison, and their steps are never checked.

- `"relaxed"`: the default, in which the barriers have slacks.
- `"ames"`: the Lyapunov condition has the slack, at the price `p`.
- `"jankovic"`: the Lyapunov condition has a slack on each input. The `method_options` are its price `m`, by default
  `p`, and a factor `kappa` ≥ 1 on the decrease that is asked for, by default (m + 1)/m.
- `"tan"`: as `"ames"`, with the option `stabilizer`, a formula for each input that is added to the policy's action.
- `"cortez"`: there is no Lyapunov condition. The options are `stabilizer`, and `metric`, a symmetric, positive definite
  matrix that weighs the change to the action.
- `"mestres"`: the Lyapunov condition is a term of the cost, divided by the option `epsilon`, by default 0.01.
- `"schneeberger"`: neither condition has a slack.
"""

ModelShield = Shield | ReachabilityShield
"""The shields that have a `system`, `barriers` as formulas and a `margin`."""

__all__ = [
    "EQUILIBRIA",
    "METHODS",
    "REGIONS",
    "STATUSES",
    "BoundFilter",
    "Evidence",
    "FilterResult",
    "Findings",
    "Grid",
    "Guards",
    "LookaheadShield",
    "Plant",
    "QPData",
    "ReachabilityShield",
    "SafetyFilter",
    "Shield",
    "Simulator",
    "load_filter",
    "register_filter",
]
