"""`fit`: find a model, or a model's parameters, from steps."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from safe_shield.core.arrays import require_positive, require_whole
from safe_shield.core.names import counted, listed
from safe_shield.envs.checking.api import MOST
from safe_shield.envs.checking.declaration import Declaration, Predictor
from safe_shield.envs.checking.diagnosis import SUBSTEPS, with_initial_action
from safe_shield.envs.checking.report import Finding
from safe_shield.envs.checking.steps import Steps
from safe_shield.envs.fitting import recordings
from safe_shield.envs.fitting.bounds import NO_MODEL, Found, bounded
from safe_shield.envs.fitting.clipping import unclipped
from safe_shield.envs.fitting.result import Fit
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters.actions import Choices, table_for
from safe_shield.filters.qp.binding import Timing
from safe_shield.model import ControlAffineSystem, System
from safe_shield.model.formulas.expressions import Expression
from safe_shield.model.system import INTEGRATORS, as_list
from safe_shield.wrappers import ShieldWrapper
from safe_shield.wrappers.state import StateFn

__all__ = ["Fit", "fit"]

FEWEST_STEPS, MOST_FITTED = 60, 3000
HELD_OUT_BLOCK = 50  # Every third block of steps is held out. Single steps would be too like their neighbours.
DELAYS = (1, 2, 3, 4, 5)  # Those that are looked for.
CLEARLY_BETTER = 0.7  # In the logarithm of the error: what a delay or a frame skip must gain to be believed.
Candidate = TypeVar("Candidate", bound=Any)


def fit(
    data: Any,
    system: System | None = None,
    *,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    unknown: Sequence[str] | str = (),
    terms: Sequence[Expression] | Expression = (),
    region: Sequence[Expression] | Expression = (),
    state_fn: StateFn | None = None,
    dt: float | None = None,
    actions: Any = None,
    delay: int | None = None,
    substeps: int | None = None,
    steps: int = 6000,
    seed: int = 0,
) -> Fit:
    """Find a model from an environment's steps: short formulas from names alone, or the parameters of yours.

    It also picks the integrator, looks for a delay and for noise, and bounds the model's error on a third of the steps
    that it holds out. Those bounds are evidence within the range of states that was tested, and no proof. So keep the
    barriers within that range, and run `check`.

    An environment is driven with random actions. It is shielded only if it is a `ShieldWrapper`, so use a simulator.

    Args:
        data: An environment; or recorded steps. Those may be the arrays `(states, actions, next_states)`, of shapes (T,
            n), (T, m) and (T, n); or a CSV file or a dictionary of columns. The columns are either `state.NAME`,
            `action.NAME` and `next_state.NAME`, as in a trace of `evaluate`; or one for each state and input, with a
            row for each instant, and with `episode` and `time` if there are any.
        system: Your formulas, whose `unknown` parameters are to be estimated. Without it, formulas are looked for that
            are affine in the inputs.
        states: The names of the states, if neither `system` nor the data give them.
        inputs: The names of the inputs, likewise.
        unknown: The names of the parameters of `system` to estimate. Their values there are the first guess.
        terms: Without a `system`, terms to try beside the usual ones, such as `"tanh(5*v)"`. The usual ones are powers,
            products, sines and cosines of the states, and the inputs times some of those.
        region: Inequalities, or formulas that are ≥ 0, at the states that matter. Other steps are left out.
        state_fn: For an environment, how to read the state, as for `ShieldWrapper`.
        dt: The length of a step. The default is the environment's `dt`, or comes from the column `time`. For an
            environment that has none, time is counted in steps.
        actions: For an environment with discrete actions, the input that each applies, as for `ShieldWrapper`.
        delay: How many steps pass before an action is applied. By default, a delay of up to five is looked for.
        substeps: How many steps the integrator takes for one action. It needs a `system`, and is then looked for by
            default.
        steps: How many steps an environment takes.
        seed: The seed of its starts and actions.

    Returns:
        The fitted model. Build a shield on its `system`, and give the wrapper its `options`. Print it for the formulas,
            and for what to look out for.

    Raises:
        InputError: If an argument is bad, the data cannot be read, or too few steps can be used.

    Warns:
        ShieldWarning: For each of the result's `findings`.

    Examples:
        >>> import gymnasium as gym
        >>> from safe_shield.envs import fit
        >>> fit(gym.make("Pendulum-v1"), states=["theta", "omega"], inputs=["u"]).dynamics
        ['omega', '3*u + 15*sin(theta)']
    """
    _require_sense(system, states, inputs, unknown, terms, substeps)
    Timing(0 if delay is None else delay, 1 if substeps is None else substeps).checked()
    state_names: Any = system.states if system else None if states is None else as_list(states)
    input_names: Any = system.inputs if system else None if inputs is None else as_list(inputs)
    if isinstance(data, ShieldWrapper):  # What the wrapper was told stands in for what is not given here.
        wrapped = data._options
        state_names = state_names or getattr(data.shield, "states", None)
        input_names = input_names or getattr(data.shield, "inputs", None)
        state_fn = state_fn or wrapped.state_fn
        dt = wrapped.dt if dt is None else dt
        actions = getattr(data.shield, "actions", None) if actions is None else actions
        actions = wrapped.actions if actions is None else actions
        delay = (wrapped.delay or None) if delay is None else delay
        substeps = wrapped.substeps if substeps is None and system and wrapped.substeps > 1 else substeps
    if isinstance(data, gym.Env):
        count, seed = require_whole(steps, "steps", FEWEST_STEPS, MOST), require_whole(seed, "seed", 0)
        recording = _played(data, system, state_names, input_names, state_fn, actions, count, seed)
    elif state_fn is not None or actions is not None:
        raise InputError("state_fn and actions are for an environment. Recorded steps hold states and inputs already.")
    else:
        recording = recordings.read(data, state_names, input_names)
    notes = []
    if (dt := recording.dt if dt is None else dt) is None:
        if not isinstance(data, gym.Env):
            raise InputError(
                "dt: the steps have no column `time` that gives it. Pass it; with 1, time is counted in steps."
            )
        dt, notes = 1.0, ["nothing gives dt, so time is counted in steps."]
    dt = require_positive(dt, "dt")
    blank = _blank(recording.states, recording.inputs).replace(angles=_angles(recording, system))
    seen = recording.steps.unwrapped(np.isin(blank.states, blank.angles))
    usable: Any = np.isfinite(np.hstack([seen.before, seen.after])).all(axis=1)
    if not usable.all():
        notes.append(f"{counted((~usable).sum(), 'step')} ended in a NaN or an infinity, and went unused.")
    within = (system or blank).parse_list(region, "region", inequality=True)
    usable &= ((system or blank).evaluator([*within, "1"])(seen.before) >= 0).all(axis=1)
    usable, clipping = unclipped(seen, blank.states, usable) if usable.any() else (usable, [])
    block = min(HELD_OUT_BLOCK, len(usable) // 6 + 1)
    held_out = np.arange(len(usable)) // block % 3 == 2
    if min((usable & ~held_out).sum(), 2 * (usable & held_out).sum()) < FEWEST_STEPS / 2:
        raise InputError(
            f"only {counted(usable.sum(), 'step')} can be used. Record {FEWEST_STEPS} or more, or widen the region."
        )

    def training(late: int) -> Steps:
        # What acted before an episode's first action arrived is not known.
        return seen.delayed(late).kept(usable & ~held_out & (seen.age >= late)).sample(MOST_FITTED)

    delays = (
        [late for late in DELAYS if (usable & (seen.age >= late)).sum() > usable.sum() / 4] if delay is None else []
    )
    with np.errstate(all="ignore"):
        if system is None:
            found = _from_names(blank, terms, training, dt, [delay or 0, *delays])
        else:
            found = _from_formulas(
                system.replace(angles=blank.angles), unknown, training, dt, [delay or 0, *delays], substeps
            )
        limited = found.system.replace(input_low=recording.low, input_high=recording.high)
        found = found._replace(system=limited if isinstance(data, gym.Env) or system is None else found.system)
        known = usable & (seen.age >= found.delay)
        result = bounded(found, system, seen.delayed(found.delay), known, held_out, dt, [*notes, *clipping])
        if isinstance(data, gym.Env):
            result.options.update(_for_the_wrapper(result, seen, data.action_space, actions))
    for finding in result.findings:
        warnings.warn(f"fit: {finding.problem} {finding.fix}", ShieldWarning, stacklevel=2)
    return result


def _require_sense(system: Any, states: Any, inputs: Any, unknown: Any, terms: Any, substeps: Any) -> None:
    if system is None:
        if as_list(unknown) or substeps not in (None, 1):
            raise InputError(f"{'unknown' if as_list(unknown) else 'substeps'}: it needs formulas. Give a system.")
    elif not isinstance(system, System):
        raise InputError(f"system must be a System, not {system!r}. Give names as states=[...], inputs=[...].")
    elif states is not None or inputs is not None or as_list(terms):
        raise InputError("a system has its own names and terms. Leave out either it, or states, inputs and terms.")


def _blank(states: Sequence[str], inputs: Sequence[str]) -> ControlAffineSystem:
    """Return a system that has only names."""
    return ControlAffineSystem(states, inputs, [0] * len(states))


def _played(
    env: gym.Env[Any, Any],
    system: System | None,
    states: Any,
    inputs: Any,
    state_fn: StateFn | None,
    actions: Any,
    count: int,
    seed: int,
) -> recordings.Recording:
    if not (states and inputs):
        raise InputError('name the states and the inputs, as in states=["x", "v"], inputs=["u"]; or give a system.')
    blank = system or _blank(states, inputs)
    return recordings.play(env, blank, state_fn, table_for(blank, env.action_space, actions), count, seed)


def _for_the_wrapper(result: Fit, steps: Steps, space: Any, actions: Any) -> dict[str, Any]:
    """Return the table of discrete actions if there is one, and the action that acts before the first arrives."""
    table, options = table_for(result.system, space, actions), {}
    if table is not None:
        options["actions"] = table.tolist()
    if result.options.get("delay") and result.ok:
        timing = {key: result.options[key] for key in ("delay", "substeps") if key in result.options}
        first = None if table is None else Choices(space).actions([np.abs(table).sum(axis=1).argmin()])[0].tolist()
        declared = Declaration.of(result.system, result.options["dt"], initial_action=first, **timing)
        predictor = Predictor.without_limits(result.system, declared.dt, space, table)
        if (first := with_initial_action(predictor, steps, declared).initial_action) is not None:
            options["initial_action"] = first
    return options


def _angles(recording: recordings.Recording, system: System | None) -> list[str]:
    """Return the states that are declared angles, or that keep within one turn by jumping a whole one."""
    steps = recording.steps
    moves = np.abs(np.nan_to_num(steps.after - steps.before))
    jumps = moves > 1.5 * math.pi
    wraps = (
        jumps.any(axis=0) & (jumps | (moves < math.pi / 2)).all(axis=0) & (np.ptp(steps.before, axis=0) < 2.1 * math.pi)
    )
    return [x for x, wrapped in zip(recording.states, wraps, strict=True) if wrapped or (system and x in system.angles)]


def _clearly_best(options: Sequence[Any], attempt: Callable[[Any], Candidate]) -> tuple[Any, Candidate]:
    """Return the first option with its result, unless that is inexact and another does clearly better."""
    first = attempt(options[0])
    if first.exact:
        return options[0], first
    others = [(option, attempt(option)) for option in options[1:]]
    best = min(others, key=lambda each: each[1].score, default=(options[0], first))
    return best if best[1].score < first.score - CLEARLY_BETTER else (options[0], first)


def _from_names(blank: System, offered: Any, training: Callable[[int], Steps], dt: float, delays: list[int]) -> Found:
    from safe_shield.envs.fitting import terms  # These load scipy.
    from safe_shield.envs.fitting.selection import ROUGH

    library = terms.Library(blank, offered, training(delays[0]))
    delay, plain = _clearly_best(delays, lambda late: terms.formulas_under("euler", library, training(late), dt))
    steps = training(delay)
    others = [terms.formulas_under(name, library, steps, dt) for name in INTEGRATORS if name != "euler"]
    best = min([plain, *others], key=lambda formulas: round(formulas.score, 6))
    dynamics = [terms.written(row, library, best.exact) for row in best.rows]
    findings, notes = terms.undetermined(library, steps), terms.lookalikes(best, library)
    for name, row in zip(blank.states, best.rows, strict=True):
        kind, causes = terms.what_is_missing(row, library, steps) if row.choice.error > ROUGH * row.floor else ("", [])
        if kind == "inputs":
            problem = f"no affine model fits: the rate of {name} bends with {listed(causes)}."
            fix = f"{NO_MODEL}; or write the formulas as a System, for ReachabilityShield."
            findings.append(Finding("model", problem, fix))
        elif kind:
            notes.append(terms.advice_on_terms(name, causes))
    system = ControlAffineSystem(blank.states, blank.inputs, dynamics, integrator=best.integrator, angles=blank.angles)
    return Found(system, dynamics, {}, delay, 1, findings, notes)


def _from_formulas(
    system: System, unknown: Any, training: Callable[[int], Steps], dt: float, delays: list[int], substeps: int | None
) -> Found:
    from safe_shield.envs.fitting.parameters import Estimator, with_parameters  # It loads scipy.

    estimator, names = Estimator(system, unknown), sorted(INTEGRATORS, key=lambda name: name != system.integrator)

    def attempt(timing: tuple[int, int, str]) -> Any:
        return estimator.estimate(training(timing[0]).sample(MOST_FITTED // 4), dt, timing[2], timing[1])

    delay = _clearly_best([(late, substeps or 1, names[0]) for late in delays], attempt)[0][0]
    first = _clearly_best([(delay, substeps or 1, name) for name in names], attempt)[0]
    skips = [(delay, count, name) for count in SUBSTEPS[1:] for name in names if name != "rk4" and substeps is None]
    _, count, integrator = _clearly_best([first, *skips], attempt)[0]
    values, findings = estimator.judged(estimator.estimate(training(delay), dt, integrator, count))
    fitted = (with_parameters(system, values) if values else system).replace(integrator=integrator)
    texts = system._written[0] if system._written else ["a function"] * len(system.states)
    return Found(fitted, list(map(str, texts)), values, delay, count, findings, [])
