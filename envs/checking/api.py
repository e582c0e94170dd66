"""`check`: test the assumptions of the guarantee against the real environment."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from safe_shield.config.schema import ConfigLike, load_config
from safe_shield.core.arrays import require_whole
from safe_shield.core.names import counted, shown
from safe_shield.envs.checking.declaration import Declaration
from safe_shield.envs.checking.edge import gentler_gains, limit_findings, sample_edge, undefined_nearby
from safe_shield.envs.checking.episodes import Trial
from safe_shield.envs.checking.grid import set_findings, try_edge
from safe_shield.envs.checking.lookahead import LookaheadTrial
from safe_shield.envs.checking.model import check_model
from safe_shield.envs.checking.report import CheckReport, Finding
from safe_shield.envs.checking.rollouts import STARTS, TIMING, Experience, Subject, explore
from safe_shield.envs.control_affine import ControlAffineEnv
from safe_shield.envs.factory import make_bare, wrapper_options
from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters import LookaheadShield, ModelShield, SafetyFilter, Shield
from safe_shield.filters.protocol import checked_filter
from safe_shield.filters.qp.methods import RELAXED
from safe_shield.model.formulas.expressions import Expression
from safe_shield.wrappers import SafetyMonitor, ShieldWrapper
from safe_shield.wrappers.stack import layers
from safe_shield.wrappers.state import StateFn

__all__ = ["CheckReport", "Finding", "check"]

MOST = 1_000_000  # Steps or samples; all are held in memory.


def check(
    config_or_env: ConfigLike | gym.Env[Any, Any],
    shield: SafetyFilter | None = None,
    *,
    state_fn: StateFn | None = None,
    dt: float | None = None,
    safe_reset: bool | None = None,
    delay: int | None = None,
    substeps: int | None = None,
    initial_action: Any = None,
    region: Sequence[Expression] | Expression | None = None,
    steps: int = 2000,
    samples: int = 2000,
    seed: int = 0,
) -> CheckReport:
    """Test what a shield's guarantee assumes against the real environment, and say how to mend what fails.

    For a shield with a model, it compares real steps with the model's predictions, and looks along the edge of the safe
    set for states that have no safe action. For a `LookaheadShield`, it tests the copy, the starts and home under
    hostile play. A filter of your own is judged by random episodes alone.

    The environment is driven with random actions, under a shield that may turn out to be wrong. So use a simulator, and
    reset it afterwards. The arguments from `shield` to `initial_action` default to those of the config or the wrapper.

    Args:
        config_or_env: A bundled config's name, the path of a TOML file, or a dictionary of tables; or one environment,
            bare or inside a `ShieldWrapper`. With a `shield`, it may also be a registered environment's id.
        shield: The shield to check, of any kind.
        state_fn: How to read the state, as for `ShieldWrapper`.
        dt: How long the environment holds an action.
        safe_reset: Whether unsafe starts will be drawn again, so that they are no finding.
        delay: How many steps pass before the environment applies an action.
        substeps: How many steps the environment's integrator takes for one action.
        initial_action: Under a `delay`, what acts until the first action arrives.
        region: Inequalities, or formulas that are ≥ 0, at the states that can occur. The edge is sampled only there. It
            needs a shield with a model.
        steps: How many steps the environment takes. Each lower `chain_gains` that is tried, up to four, takes as many
            again.
        samples: For a shield with a model, how many states on the edge to try.
        seed: The seed of the starts, the actions and the samples.

    Returns:
        A report. Print it for the findings with their fixes. Its `ok` is true if there are none, which is evidence from
            samples and no proof.

    Raises:
        InputError: If an argument is bad, or the environment cannot be shielded at all.

    Examples:
        >>> from safe_shield.envs import check
        >>> check("pendulum", steps=400, samples=200).ok
        True
    """
    steps = require_whole(steps, "steps", 1, MOST)
    samples = require_whole(samples, "samples", 1, MOST)
    seed = require_whole(seed, "seed", 0)
    if isinstance(config_or_env, gym.vector.VectorEnv) or hasattr(type(config_or_env), "bind"):
        raise InputError(
            f"check needs a config or one environment, not a {type(config_or_env).__name__}. Call check(env, shield)."
        )
    given = {"shield": shield, "state_fn": state_fn, "dt": dt, "safe_reset": safe_reset}
    given |= {"delay": delay, "substeps": substeps, "initial_action": initial_action}
    given = {name: value for name, value in given.items() if value is not None}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ShieldWarning)  # Each becomes a finding.
        if isinstance(config_or_env, gym.Env):
            env, options = _unshielded(config_or_env)
            return _check(env, options | given, region, steps, samples, seed)
        if shield is not None and isinstance(config_or_env, str) and config_or_env in gym.registry:
            with contextlib.closing(gym.make(config_or_env)) as env:
                return _check(env, given, region, steps, samples, seed)
        config = load_config(config_or_env)
        with contextlib.closing(make_bare(config)) as env:
            return _check(env, wrapper_options(config, env, given), region, steps, samples, seed)


def _unshielded(env: gym.Env[Any, Any]) -> tuple[gym.Env[Any, Any], dict[str, Any]]:
    """Return what the shield wraps, with the arguments that it was given."""
    for layer in layers(env):
        if isinstance(layer, ShieldWrapper | SafetyMonitor):
            return layer.env, dict(layer._saved_kwargs)
    return env, {}


def _check(
    env: gym.Env[Any, Any], options: dict[str, Any], region: Any, count: int, samples: int, seed: int
) -> CheckReport:
    given = options.get("shield") or getattr(env.unwrapped, "shield", None)
    if given is not None and not isinstance(checked_filter(given), ModelShield):
        if region is not None:
            raise InputError("region: only a shield with a model has an edge to sample. Leave it out.")
        return (LookaheadTrial if isinstance(given, LookaheadShield) else Trial)(env, options).run(count, seed)
    wrapper = ShieldWrapper(env, **options)  # It refuses what cannot be shielded, and fills in the defaults.
    shield, findings = wrapper.shield, list[Finding]()
    if isinstance(shield, Shield):
        shield, findings = _check_setup(shield, options.get("step_check", True))
    system, timing = shield.system, {name: getattr(wrapper._options, name) for name in TIMING} | {"dt": wrapper.dt}
    subject = Subject(env, shield, options.get("state_fn"), Declaration.of(system, **timing), options.get("actions"))
    within = [] if region is None else system.parse_list(region, "region", inequality=True)
    experience = explore(subject, count, seed)
    steps, verdicts = experience.steps, experience.verdicts
    findings += _start_findings(shield, experience, options.get("safe_reset", False))

    model = check_model(subject, steps, seed)
    stuck = steps.before[verdicts.covered & verdicts.infeasible]
    if isinstance(shield, Shield):
        edge = sample_edge(subject, steps, within, samples, seed)
        gains = gentler_gains(model.repaired or subject, edge, within, count, samples, seed)
        findings += model.findings + limit_findings(subject, edge, stuck, gains)
    else:
        edge = try_edge(shield, within, samples, seed)
        findings += model.findings + set_findings(shield, edge, stuck, bool(model.findings))
    findings += _violation_findings(shield, experience, explained=bool(model.findings or len(stuck)))

    notes, barriers = [], len(shield.barriers)
    edge_samples = np.bincount(edge.barrier, minlength=barriers)
    if isinstance(env.unwrapped, ControlAffineEnv) and not model.findings:
        notes.append(
            "the environment is simulated from a config's model, so their agreement says nothing of a real one."
        )
    if (ended := verdicts.covered & verdicts.terminated & ~verdicts.violation).any():
        notes.append(
            f"the environment ended {counted(ended.sum(), 'episode')} inside the safe set, the first at "
            f"{shown(system.states, steps.after[ended.argmax()])}. If those are failures, add barriers."
        )
    if not edge.undefined.any() and (state := undefined_nearby(subject, steps, within, seed)) is not None:
        notes.append(
            f"the dynamics are undefined at states that the barriers allow, such as {shown(system.states, state)}. The "
            "shield keeps away from those as from a limit, and may find no safe action beside them. Write that limit "
            "as a barrier, or extend the formula, as sqrt(max(x, 0)) does."
        )
    if len(unmet := np.flatnonzero(edge_samples == 0)):
        which = ", ".join(f"barriers[{k}]" for k in unmet[:5]) + f" and {len(unmet) - 5} more" * (len(unmet) > 5)
        notes.append(f"no sample fell on the edge of {which}, so the limits were not checked there.")
    if model.repaired is not None and not edge.infeasible.any():
        later = sample_edge(model.repaired, steps, within, samples, seed)
        if later.infeasible.any():
            notes.append(
                f"with the suggested model, {later.infeasible.sum():,} of {len(later.states):,} states on the edge "
                "have no safe action. It will take a better model or another safe set as well."
            )
    return CheckReport(
        findings=findings,
        notes=notes,
        suggestion=model.suggestion,
        states=list(system.states),
        model_error=model.error.tolist(),
        declared_disturbance=system.disturbance.tolist(),
        suggested_disturbance=model.disturbance,
        steps=len(steps.before),
        steps_beyond_model=model.beyond,
        starts=len(experience.starts),
        unsafe_starts=int((~experience.safe_starts).sum()),
        edge_samples=edge_samples.tolist(),
        edge_infeasible=np.bincount(edge.barrier[edge.infeasible], minlength=barriers).tolist(),
    )


def _check_setup(shield: Shield, step_check: bool) -> tuple[Shield, list[Finding]]:
    """Return the shield with the method that checks held steps, and what is wrong with the way it was built."""
    findings = []
    if shield.method != RELAXED:
        problem = f'method "{shield.method}" does not check the held step, so it is not safe between two decisions.'
        findings.append(Finding("setup", problem, f'Use method "{RELAXED}". The rest of this report assumes it.'))
    if not step_check:
        problem = "step_check is off, so the shield is not safe between two decisions."
        findings.append(Finding("setup", problem, "Turn step_check on. The rest of this report assumes it."))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ShieldWarning)
        shield = shield.replace() if shield.method == RELAXED else shield.replace(method=RELAXED)
    for warning in caught:
        if issubclass(warning.category, ShieldWarning):
            problem, _, fix = str(warning.message).partition(". ")
            findings.append(Finding("setup", f"{problem}.", fix))
    return shield, findings


def _start_findings(shield: ModelShield, experience: Experience, safe_reset: bool) -> list[Finding]:
    starts, safe = experience.starts, experience.safe_starts
    rare = len(starts) > STARTS
    if safe.all() or (safe_reset and not rare):
        return []
    state = starts[safe.argmin()]
    problem = f"{(~safe).sum():,} of {len(safe):,} starts are unsafe, such as {shown(shield.system.states, state)}."
    if shield.margin(state) >= 0:
        problem += " It is within the safe set, but leaves it before the first action arrives."
    elif shield.system.sensor_error.any() and (shield.system.evaluator(shield.problem.levels)(state) >= 0).all():
        problem += " It is read as safe, but the sensor's error reaches beyond the edge."
    elif (shield._engine.barriers(state) >= 0).all():
        cause = "faster than its chain_gains allow" if isinstance(shield, Shield) else "too fast to be avoided"
        problem += f" Every barrier holds there, but one is being approached {cause}."
    if not safe.any():
        fix = "Check the barriers' signs (≥ 0 is safe) and the order of the states, or start the environment inside."
    elif rare:
        fix = (
            "Start the environment inside the safe set, or enlarge that. With so few, safe_reset is slow and may fail."
        )
    else:
        fix = "Turn safe_reset on in the wrapper, or start the environment inside the safe set."
    return [Finding("starts", problem, fix, state.tolist())]


def _violation_findings(shield: ModelShield, experience: Experience, explained: bool) -> list[Finding]:
    """Report steps from a safe state that broke a barrier, and those that only the environment objected to."""
    findings, steps, verdicts = [], experience.steps, experience.verdicts
    unseen = verdicts.covered & verdicts.costly & ~verdicts.violation
    cause = (
        "Mend the model and the limits first, as above." if explained else "Declare a small disturbance as a margin."
    )
    cover = "Add or tighten barriers until they cover all that the environment counts as unsafe."
    for rows, what, fix in (
        (verdicts.covered & verdicts.violation, "broke a barrier", cause),
        (
            unseen,
            "had a cost from the environment, though they ended within every barrier",
            cause if explained else cover,
        ),
    ):
        if rows.any():
            state = steps.before[rows.argmax()]
            place = shown(shield.system.states, state)
            problem = f"{counted(rows.sum(), 'shielded step')} {what}, the first from {place}."
            findings.append(Finding("violation", problem, fix, state.tolist()))
    return findings
