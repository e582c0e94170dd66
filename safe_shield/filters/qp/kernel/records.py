"""The records and codes that the kernel shares with Python.

Sizes: n states, m inputs, K barriers, L levels (a barrier of relative degree r has r levels ψ), N states in a batch.
"""

from safe_shield.native.structs import Codes, FlagMatrix, Flags, IndexMatrix, Indices, Matrix, Struct, Vector

STATUSES = ("ok", "adjusted", "stability_relaxed", "recovering", "infeasible")
OK, ADJUSTED, STABILITY_RELAXED, RECOVERING, INFEASIBLE = range(5)

REGIONS = ("none", "cbf-1", "cbf-2", "clf-1", "clf-2", "both-1", "both-2", "both-3", "both-4", "both-5", "other")
NONE, CBF_1, CBF_2, CLF_1, CLF_2, BOTH_1, BOTH_2, BOTH_3, BOTH_4, BOTH_5, OTHER = range(11)

EQUILIBRIA = ("none", "goal", "boundary", "interior")
MOVING, GOAL, BOUNDARY, INTERIOR = range(4)

EXACT_FLOW, EULER, SEMI_IMPLICIT = range(3)

# What an entry point returns. With any but the first two, no action may be used.
DONE, NOTEWORTHY, BAD_STATE, BAD_ACTION, BAD_MODEL, SOLVER_FAILED = range(6)

MAX_PIECES = 256  # Sub-steps of one prediction.
MOST_TURNED = 16  # The tube is narrowed by an ellipsoid for up to this many states. Its cost grows as their cube.
MAX_ROUNDS = 24  # Linearisations in one search.
UNEXPLAINED = 1e-6  # An error beyond the tube by this share of the state is more than float32 arithmetic explains.
STANDOFF = 0.02  # A box is steered to stay off an edge by this share of what its width costs the level there.


class Model(Struct):
    """A shield's constants, and the addresses of its compiled expressions."""

    n: int
    m: int
    barriers: int
    levels: int
    has_lyapunov: bool
    first_level: Indices  # Barrier k owns the levels from first_level[k] up to first_level[k + 1].
    level_barrier: Indices  # The barrier that each level belongs to.
    implied: Flags  # The levels that the exact flow keeps ≥ 0 as long as the next level is.
    first_partial: Indices  # Likewise a level owns its non-zero partial derivatives,
    partial_state: Indices  # and the state that each is taken by.
    flow: int  # (x, u) → ẋ
    rate_bounds: int  # (box, u's box) → intervals of ẋ, or 0 for a callable
    slope_bounds: int  # (box, u's box) → intervals of the entries of ∂ẋ/∂x that are not always zero
    first_slope: Indices  # Each state's rate owns its entries, as a level owns its partials,
    slope_state: Indices  # and the state that each is taken by.
    linear: bool  # Whether ∂ẋ/∂x is the same at every state.
    fields: int  # x → f, g
    needs_fields: bool  # Whether `conditions` reads f and g, or has them in its formulas.
    conditions: int  # (x, fields) → the arrays of `Conditions`
    level_values: int  # x → ψ, partials
    level_bounds: int  # box → intervals of ψ, of the partials
    lyapunov: int  # x → V, ∇V
    curvature: int  # x → ∇²V
    goal_offset: int  # x → x − goal
    integrator: int
    source: Indices  # For the semi-implicit rule: the state that is each state's rate, or −1.
    update_order: Indices  # Each state after its source.
    steerable: Flags  # The states that the inputs can affect.
    has_goal: bool
    wide: bool  # Whether the tube has a width of its own, beside the check's errors.
    disturbance: Vector
    substeps: int  # Of an Euler rule in one step.
    sensor_error: Vector
    uncertain: bool  # Whether the checked step starts from a box, as with a sensor's error or a delay.
    indirect: bool  # Whether it starts from anything but the reading as it is: that, or there are angles.
    angle: Flags  # The states that are read modulo 2π,
    angle_centre: Vector  # and the middle of the turn into which each is brought.
    cut: Flags  # The angles that no step may take out of their turn, since the formulas do not hold beyond it.
    periodic: Flags  # The angles, and any others to whose whole turns the dynamics are blind.
    low: Vector
    high: Vector
    input_scale: Vector  # Half the range of each input, or 1 without limits.
    spread: Vector  # 1/√weight of each input.
    root: Matrix  # T with T·Tᵀ the inverse of the objective's matrix.
    slack_spread: float  # 1/√p
    recovery_effort: Vector  # The input that recovery adds, so that it ends in finite time.
    edge_floor: float  # The search steers no barrier below this, where β would stop V from falling.
    single_precision: bool  # Whether actions are executed as float32.
    action_resolution: float
    state_resolution: float
    # The other papers' filters differ from this one in the following only.
    baseline: bool
    lyapunov_row: bool
    lyapunov_softness: float  # The row's slack, scaled to a unit cost, has this coefficient
    lyapunov_softness_per_gain: float  # plus this times |Lg V|.
    lyapunov_boost: float  # Multiplies Lf V + γ where that is positive.
    lyapunov_price: float  # The weight of V̇ in the objective.


class Conditions(Struct):
    """The coefficients of the QP at one state."""

    fields: Vector
    level: Vector
    drift: Vector  # Lf ψ of each barrier's last level, less the disturbance's worst effect.
    gain: Matrix  # Lg ψ
    alpha: Vector
    lyapunov: Vector
    lyapunov_drift: Vector
    lyapunov_gain: Vector
    rate: Vector  # β·γ
    stabilizer: Vector


class Program(Struct):
    """Minimise ½|T⁻¹(u − centre)|² + ½|t|² subject to normalᵣ·u + softnessᵣ·tᵣ ≥ boundᵣ, and the solver's scratch."""

    m: int
    rows: int
    centre: Vector
    transform: Matrix
    normal: Matrix
    softness: Vector
    bound: Vector
    magnitude: Vector  # The size of the terms that cancelled in `bound`, which sets its rounding error.
    u: Vector
    multiplier: Vector
    is_active: Flags
    binds: bool  # Whether any row is active.
    axes: Matrix  # The transform that the active-set method is working with.
    active: Indices
    size: int  # The number of active rows.
    slot: Indices  # The coordinate of an active soft row's slack.
    slot_taken: Flags
    width: int  # The number of coordinates in use.
    basis: Matrix  # Q and R of the active rows, with Q's columns stored as rows.
    triangle: Matrix
    along: Vector
    across: Vector
    dual_step: Vector
    folded: Flags  # The rows that are part of the objective, as the penalty ½·uᵀ·stiffness·u − pull·u about the centre.
    stiffness: Matrix
    pull: Vector
    factor: Matrix
    folded_centre: Vector
    folded_transform: Matrix
    external: int  # Solves the first `external_rows` rows with another solver, into `u` and `external_slack`; or 0.
    external_rows: Indices
    external_slack: Vector


class Path(Struct):
    """Predicted steps as piecewise cubics: path 0 for the action, and path j + 1 with input j nudged."""

    pieces: int
    duration: float  # Of one piece,
    frequency: float  # and its inverse.
    shift: Matrix  # (nodes, n): x − x(0); path p starts at row p·(MAX_PIECES + 1).
    slope: Matrix  # (nodes, n): ẋ
    defect: Matrix  # (pieces, n): the most by which path 0's own rate differs from the dynamics.
    stage: Matrix  # (5, n): the integrator's inner rates.
    point: Vector
    drift: Vector  # ẋ with no input.
    pace: Vector  # The largest |ẋ| at any node.
    nudged: Vector
    nudge: Vector
    end: Vector
    end_error: Vector  # An estimate, which only V's condition uses.
    resolution: Vector  # What rounding may move the end by.
    box: Matrix  # (n, 2): bounds on a stretch of the path,
    change: Matrix  # (n, 2): on its rate times the stretch's duration,
    action: Matrix  # (m, 2): and on the action.


class Tube(Struct):
    """How far the real state can be from path 0: radius + s·(widening + s·curvature), a time s into a piece."""

    radius: Matrix  # (pieces + 1, n). The first row is the start's own uncertainty.
    widening: Matrix  # (pieces, n)
    curvature: Matrix  # (pieces, n)
    error: Vector  # The width that the check's own errors add over the step, before the flow grows it.
    loose: bool  # Whether that is more than sub-steps could cure.
    guess: Vector  # The radius over which the following hold, for one piece.
    rates: Matrix  # (n, 2): bounds on ẋ
    slopes: Matrix  # (entries, 2): bounds on ∂ẋ/∂x
    coupling: Vector  # (entries): how fast a deviation of one state can drive another's.
    forcing: Vector  # What drives each deviation besides, without the disturbance.
    steep: Flags  # The states by which some slope has no useful bound,
    ranged: Flags  # and those whose rate has such a slope.
    samples: Matrix  # (2, n): a callable's rates at two points.


class Ellipsoid(Struct):
    """A second bound on the deviation e at the latest node: (v·e)² ≤ vᵀ·shape·v in every direction v."""

    shape: Matrix  # (n, n), as are the next three.
    linear: Matrix  # A piece's duration times its mean ∂ẋ/∂x,
    flow: Matrix  # and the first terms of that matrix's exponential.
    product: Matrix
    remainder: Vector  # What those leave out of the deviation at the piece's end.
    forced: Vector  # The part of it that is not linear in the deviation.
    following: Vector
    gain: float  # How many times narrower than the box it was there.


class Check(Struct):
    """The conditions of the held step, and how the last action fared."""

    origin: Vector  # Each level where the path starts,
    start: Vector  # the least that it may really be then,
    floor: Vector  # and what it must stay above: 0, its start if that is negative, or −∞.
    before: Vector
    value: Vector
    partial: Vector
    margin: Vector
    radius: Vector  # The tube's, at the end of a stretch
    radius_before: Vector  # and at its start.
    value_bounds: Matrix
    partial_bounds: Matrix
    failed: Flags
    deficit: Vector
    failed_at: float
    predicted: bool
    safe: bool
    lyapunov: Vector
    lyapunov_gradient: Vector
    target: float
    tolerance: float
    overshoot: float  # V at the end, less its target.
    excess: float  # The overshoot beyond the tolerance, or 0.


class Search(Struct):
    """The search for the nearest action that passes."""

    watched: Flags
    failures: Indices
    boost: Vector
    critical: Vector
    cuts: int
    capacity: int
    fresh: int  # The cuts from here on were made at the current action.
    cut_level: Indices
    cut_normal: Matrix
    cut_bound: Vector
    sensitivity: Matrix  # ∂x/∂u, one row an input.
    hessian: Matrix
    quadratic: Matrix
    axes: Matrix  # (m, m): the principal axes of V's model over the inputs, as columns.
    curvature: Vector  # (m): the model's, along each axis.
    gradient: Vector  # (m)
    to_nominal: Vector  # (m): from the current action to the nominal one, along each axis.
    scratch: Vector
    price: float  # The multiplier of V's condition.
    binding: Flags
    binding_lyapunov: bool
    found: bool
    best: Vector
    best_excess: float
    best_cost: float
    best_binding: Flags
    best_binding_lyapunov: bool
    tried: Matrix
    tries: int
    rest: Vector
    nominal: Vector  # The policy's action, while another stands in for it.
    depth: float  # How far `best` sinks, as long as nothing safe is found.
    steepness: Vector


class Memory(Struct):
    """What earlier steps tell of N environments whose states are uncertain. A box is n lower bounds, then n upper ones.

    Filtering only writes the last group, which `observe` then takes over. So a decision may be dropped.
    """

    rows: int  # N, or 0 outside a wrapper.
    delay: int
    known: Flags  # Whether the next three hold. They do not at a start, or after a step beyond the model.
    present: Matrix  # A box around the state now,
    ahead: Matrix  # and one around the state in which the next action takes effect.
    promised: FlagMatrix  # (N, delay): whether the step of each pending action was proved safe.
    pending: Matrix  # (N, delay·m): the actions that were sent and have yet to act, the oldest first.

    estimate: Matrix  # (N, n): the middle of the box around the state before the step.
    consistent: Flags  # Whether the reading agreed with `present`.
    next_ahead: Matrix
    next_promised: Flags


class Approach(Struct):
    """The way from a reading to the state in which the action takes effect."""

    bounded: bool  # Whether each step on the way had a tube.
    first_is_safe: bool  # Whether the first of them is proved safe;
    first_end: Vector  # where it ends,
    first_radius: Vector  # and how far from that the real one may.
    estimate: Vector


class Starts(Struct):
    """Readings at the starts of episodes, and how they fare under the actions that are pending then."""

    count: int
    dt: float
    delay: int
    pending: Vector  # (delay·m)
    state: Matrix
    proved: Flags  # Whether each of those steps is safe.
    reached: Matrix  # (N, n): where they end,
    least: Matrix  # (N, L): and the least that each level may be there.


class Work(Struct):
    """Everything that filtering one state needs. Each thread has its own."""

    model: Model
    conditions: Conditions
    program: Program
    path: Path
    tube: Tube
    ellipsoid: Ellipsoid
    check: Check
    search: Search
    memory: Memory
    approach: Approach
    hasty: bool  # Whether the check gives up where it would try again: with more pieces, guesses or stretches.
    dt: float
    x: Vector
    nominal: Vector
    u: Vector
    slack: Vector
    cbf_active: Flags
    clf_active: bool
    unsafe: bool
    stabilise: bool  # Whether V has a say at this state.
    region: int


class Request(Struct):
    """A batch of states to filter, and the results."""

    first: int
    last: int
    dt: float
    step_check: bool
    state: Matrix
    nominal: Matrix
    action: Matrix
    slack: Matrix
    barrier: Matrix
    cbf_active: FlagMatrix
    clf_active: Flags
    lyapunov: Vector
    lyapunov_rose: Flags
    region: Codes
    status: Codes
    intervened: Flags
    correction: Vector
    hindered: Flags  # Whether the check itself, rather than a barrier, held the action back.
    each_row: int  # What `skim_states` calls. `specialise` sets it.
    fault: Indices  # The row that an error concerns.
    skipped: Flags
    supervised: bool  # Whether the following are in use.
    escaping: Flags
    detour: Matrix
    predicted: Matrix
    allowance: Matrix


class Shares(Struct):
    """Counters by which threads divide a request among themselves."""

    taken: Indices  # Rows
    finished: Indices
    faults: Indices


class Log(Struct):
    """What really happened in each of N environments, and the tallies of their episodes."""

    next_state: Matrix
    violation: Flags
    model_error: Vector
    surprising: Flags
    equilibrium: Codes
    reach: Vector  # The episode's largest distance from the goal.
    pace: Vector  # The length of a step, smoothed.
    candidate: Codes
    streak: Indices
    steps: Indices
    interventions: Indices
    violations: Indices
    surprises: Indices
    min_barrier: Vector
    max_slack: Vector
    status_counts: IndexMatrix
    cbf_counts: IndexMatrix
    clf_counts: Indices
