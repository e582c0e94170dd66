"""A `LookaheadShield` at work on one environment: it picks each action, and then checks what really happened."""

import collections
import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safe_shield.errors import InputError, ShieldWarning
from safe_shield.filters.ledger import AGAIN, MUCH_LARGER
from safe_shield.filters.lookahead.limits import broken
from safe_shield.filters.lookahead.rollout import Plan, Rollouts
from safe_shield.filters.lookahead.simulators import PythonSimulator, Simulator, built_in_simulator
from safe_shield.filters.lookahead.simulators.faithfulness import describe, noise_refusal, rehearse, same, unfaithful
from safe_shield.filters.lookahead.simulators.protocol import Step, refresh
from safe_shield.filters.lookahead.spaces import Vector, distance

if TYPE_CHECKING:
    from safe_shield.filters.lookahead.shield import LookaheadShield

_ROUNDING = 1e-6
"""The relative error that a user's own simulator may have unremarked: about that of a float32 observation."""
_MOST_MISSES = 3
_EQUIPMENT = ("_rollouts", "_actions", "_flatten", "_copy", "_state")


@dataclasses.dataclass
class Decision:
    """What to execute, and why.

    Attributes:
        action: What to execute.
        nominal: What the policy asked for.
        status: "ok" if the policy's action passed, and "adjusted" if another did. If none did, "recovering" when the
            backup meets nothing unsafe within the horizon, and otherwise "infeasible".
        safe: Whether the status carries the promise. Under sampled noise, none does.
        barrier: Each barrier's value before the step.
        plan_steps: The steps from here to home, this one included, or the steps looked at if home was not reached.
        simulated_steps: The steps that the simulator took for this decision.
    """

    action: Any
    nominal: Any
    status: str
    safe: bool
    barrier: Vector
    plan_steps: int
    simulated_steps: int


@dataclasses.dataclass
class Outcome:
    """What the real step did.

    Attributes:
        violation: Whether it was unsafe, in either of the next two ways.
        limit_broken: Whether a barrier ended below zero, or the environment reported a cost.
        fell: Whether it terminated the episode, if that is to be avoided.
        cost: 1 for a broken limit, or else the shield's `termination_cost` for a fall.
        barrier: Each barrier's value after the step.
        model_error: The largest difference between a number of the observation and its prediction.
        beyond_model: Whether the step differed from its prediction by more than rounding or the chosen noise explains.
    """

    violation: bool
    limit_broken: bool
    fell: bool
    cost: float
    barrier: Vector
    model_error: float
    beyond_model: bool


def simulator_for(shield: "LookaheadShield", env: gym.Env[Any, Any]) -> Simulator:
    """Return a new simulator of `env`."""
    simulator = (shield.simulator or built_in_simulator)(env)
    if not isinstance(simulator, Simulator):
        raise InputError(
            f"simulator(env) returned a {type(simulator).__name__}, which needs the methods save, restore and step."
        )
    if isinstance(simulator, PythonSimulator):
        simulator.foresee = shield.noise == "foresee"
    return simulator


class Guard:
    """Call `begin` after each reset. Then for each step call `filter`, step the environment, and call `observe`.

    It never steps or changes the environment itself.

    Attributes:
        barrier: Each barrier's value now.
    """

    def __init__(self, shield: "LookaheadShield", env: gym.Env[Any, Any]) -> None:
        self._shield, self._env, self._unwrapped, self._name = shield, env, env.unwrapped, describe(env)
        self._draws = shield.noise if isinstance(shield.noise, int) else 1
        self._watched = bool(shield.barriers) or shield.avoid_termination
        self._warned: set[str] = set()
        self._warned_error = -1.0  # The error at the last warning about a user's simulator.
        self._started = False
        self._observation: Any = None
        self.barrier: list[float] = []
        self._covered = False  # Whether the last step, or the start, had a way home.
        self._stored: collections.deque[tuple[Any, Vector]] = collections.deque()  # What is left of that way.
        self._tried: dict[int, Plan] = {}
        self._pending: tuple[Plan, bool] | None = None  # The plan being carried out, and whether it passed.
        self._ahead: tuple[Any, Vector] | None = None  # The second step of the last plan.
        self._misses = 0
        self._equip()
        if self._copy is not None:
            rehearse(self._copy, noisy=shield.noise is not None, inspect=self._inspect)
            self._require_something_to_avoid()

    def _equip(self) -> None:
        simulator = simulator_for(self._shield, self._env)
        self._rollouts = Rollouts(self._shield, self._env, simulator)
        self._actions, self._flatten = self._rollouts.actions, self._rollouts.observations.flatten
        self._copy = simulator if isinstance(simulator, PythonSimulator) else None
        self._state = self._save() if self._started else None

    def _save(self) -> Any:
        if self._copy is not None and isinstance(self._shield.noise, int):
            self._copy.reseed()  # So that a seed, or a checkpoint, gives the same episode again.
        return self._rollouts.simulator.save(self._env, self._observation)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _EQUIPMENT}

    def __getattr__(self, name: str) -> Any:
        """Make the simulator anew after unpickling; on first use, since only then is the environment whole."""
        if name not in _EQUIPMENT:
            raise AttributeError(name)
        self._equip()
        return vars(self)[name]

    def _inspect(self, env: Any, step: Step) -> None:
        """Meet any mistake in the user's formulas and functions now, rather than in the first episode."""
        observation, *_, info = step
        flat, rollouts = self._flatten(observation), self._rollouts
        rollouts.limits.margins(env, step, flat)
        rollouts.backup(observation, flat)
        if rollouts.home is not None:
            rollouts.home(env, step, flat)
        self._watched |= "cost" in info

    def _require_something_to_avoid(self) -> None:
        if not self._watched:
            raise InputError(
                f'there is nothing to avoid: no barriers, and no info["cost"] from {self._name}. Give a barrier such '
                'as "abs(obs0) <= 1", or set avoid_termination=True if the episode ends by failing. If it reports a '
                'cost only when there is one, give the barrier "1".'
            )

    def begin(self, observation: Any, info: dict[str, Any]) -> bool:
        """Start an episode. Return whether the start is safe: within the barriers, and with a way home."""
        rollouts = self._rollouts
        self._started, self._ahead = False, None
        refresh(rollouts.simulator)
        self._arrive(observation)
        backup = self._backup_action()
        if self._copy is None:
            self._try_own_simulator(backup)
        plan = self._look(backup)
        known = rollouts.limits.at_reset(self._unwrapped, observation, self._flatten(observation), info)
        self.barrier = plan.margins if known is None else known
        self._covered = self._passes(plan)
        self._stored = plan.steps.copy() if plan.arrived else collections.deque()
        self._check_noise()
        self._started, self._state, rollouts.count = True, self._save(), 0
        return self._covered and not broken(self.barrier, {})

    def _try_own_simulator(self, action: Any) -> None:
        simulator, seen = self._rollouts.simulator, []
        for _ in range(2):
            simulator.restore(self._state)
            observation, *_, info = simulator.step(action)
            seen.append(self._flatten(observation).tobytes())
            self._watched |= "cost" in info
        self._require_something_to_avoid()
        if seen[0] != seen[1] and self._shield.noise is None:
            raise InputError(
                "the simulator took one action twice from one state, and ended in different states. Make restore put "
                "back all that step reads. If its steps are random, set noise=8 to try each action under 8 draws."
            )

    def _arrive(self, observation: Any) -> None:
        self._observation, self._pending = observation, None
        self._state = self._save()
        self._tried.clear()

    def _backup_action(self) -> Any:
        return self._rollouts.backup(self._observation, self._flatten(self._observation))

    def _passes(self, plan: Plan) -> bool:
        return plan.arrived or (self._rollouts.home is None and not plan.unsafe)

    def _look(self, action: Any) -> Plan:
        """Return the plan that starts with `action`; under noise, the first to fail if any does."""
        stored, follow = self._stored, self._rollouts.follow
        if stored and self._draws == 1 and action.tobytes() == stored[0][0].tobytes():
            # The stored plan goes on from here, provided that its next step still comes out as it did.
            plan = follow(self._state, action, 1)
            if not plan.unsafe and plan.steps[0][1].tobytes() == stored[0][1].tobytes():
                return Plan(stored.copy(), False, True, plan.margins, plan.reward)
        for _ in range(self._draws):
            plan = follow(self._state, action, self._shield.horizon)
            if not self._passes(plan):
                break
        return plan

    def _plan(self, action: Any) -> Plan:
        """`_look`, with each discrete action tried once a step. So `filter` agrees with `masks`, at no further cost."""
        if not self._actions.discrete:
            return self._look(action)
        if (place := self._actions.place(action)) not in self._tried:
            self._tried[place] = self._look(action)
        return self._tried[place]

    def masks(self) -> NDArray[np.bool_]:
        """Return which discrete actions `filter` would leave unchanged now. At least one always is."""
        actions = self._actions
        if not actions.discrete:
            raise InputError("action masks are for discrete actions, and these are continuous.")
        self._require_start()
        self._follow_model()
        allowed = np.array([self._passes(self._plan(action)) for action in actions.all])
        if not allowed.any():
            allowed[actions.place(self._choose(actions.all[0])[0].steps[0][0])] = True
        self._check_noise()
        return actions.choices.masks(allowed[None])[0]

    def filter(self, action: Any) -> Decision:
        """Return the action to execute in place of `action`."""
        self._require_start()
        nominal = self._actions.nominal(action)
        self._follow_model()
        masked = bool(self._tried) and not isinstance(self._shield.noise, int)
        plan, status = self._choose(self._actions.allowed(nominal))
        if masked and not self._still_begins(plan):
            self._tried.clear()
            plan, status = self._choose(nominal)
        self._check_noise()
        executed, passed = plan.steps[0][0], status == "ok"
        self._pending = plan, passed
        simulated, self._rollouts.count = self._rollouts.count, 0
        return Decision(
            action=executed.copy(),
            nominal=nominal,
            status="adjusted" if passed and distance(executed, nominal) else status,
            safe=passed and not isinstance(self._shield.noise, int),
            barrier=np.array(self.barrier),
            plan_steps=len(plan.steps),
            simulated_steps=simulated,
        )

    def _still_begins(self, plan: Plan) -> bool:
        """Whether a plan's first step comes out as it did. The environment may have been changed since `masks`."""
        (action, predicted), failed = plan.steps[0], plan.unsafe and len(plan.steps) == 1
        again = self._rollouts.follow(self._state, action, 1)
        return (again.steps[0][1].tobytes(), again.margins, again.unsafe) == (predicted.tobytes(), plan.margins, failed)

    def _follow_model(self) -> None:
        if self._copy is not None and self._copy.is_stale(thoroughly=False):
            self._copy.refresh()
            self._forget_plans()

    def refit(self) -> None:
        """Follow a change of the action space."""
        self._equip()
        self._forget_plans()

    def _forget_plans(self) -> None:
        self._stored, self._covered, self._ahead = collections.deque(), False, None
        if self._started:
            self._arrive(self._observation)

    def _choose(self, wanted: Any) -> tuple[Plan, str]:
        """Return the plan to follow, and "ok" if it carries the promise or else the status that says why not."""
        first = self._plan(wanted)
        if self._passes(first):
            return first, "ok"
        discrete = self._actions.discrete
        backup = self._actions.allowed(self._stored[0][0]) if self._stored else self._backup_action()
        if (plan := self._nearest_of_all(wanted, backup) if discrete else self._between(wanted, backup)) is not None:
            return plan, "ok"
        if self._stored and self._passes(known := self._plan(backup)):
            return known, "ok"
        fallback = self._plan(self._backup_action())
        if self._passes(fallback) or (self._covered and not fallback.unsafe):  # Having been home, it may wander.
            return fallback, "ok"
        if not fallback.unsafe:
            return fallback, "recovering"
        plans = [fallback, first]
        for action in self._actions.others(wanted):
            plans.append(self._plan(action))
            if self._passes(plans[-1]):
                return plans[-1], "ok"
        if discrete:  # So that the choice does not depend on the policy's, and the masks can show it.
            plans = [fallback, *map(self._plan, self._actions.all)]
        best = max(plans, key=lambda plan: (not plan.unsafe, len(plan.steps), min(plan.margins, default=0.0)))
        return best, "infeasible" if best.unsafe else "recovering"

    def _nearest_of_all(self, wanted: Any, backup: Any) -> Plan | None:
        """Return the plan of the nearest discrete action that passes. Of two as near, the backup's side comes first."""
        others = sorted(self._actions.others(wanted), key=lambda each: (distance(each, wanted), distance(each, backup)))
        return next(filter(self._passes, map(self._plan, others)), None)

    def _between(self, failing: Any, passing: Any) -> Plan | None:
        """Halve the line from the policy's action to the backup's, and return the nearest plan on it that passed."""
        best = None
        for _ in range(self._shield.tries):
            middle = self._actions.allowed((failing + passing) / 2)
            if self._passes(plan := self._look(middle)):
                best, passing = plan, middle
            else:
                failing = middle
        return best

    def observe(
        self, observation: Any, reward: SupportsFloat, terminated: bool, truncated: bool, info: dict[str, Any]
    ) -> Outcome:
        """Judge the real step and, if `filter` chose its action, compare it with the prediction."""
        self._require_start()
        flat = self._flatten(observation)
        step = (observation, reward, terminated, truncated, info)
        self.barrier = margins = self._rollouts.limits.margins(self._unwrapped, step, flat)
        limit_broken, fell = broken(margins, info), bool(terminated) and self._shield.avoid_termination
        error, beyond, self._covered, self._stored = 0.0, False, False, collections.deque()
        if self._pending is not None:
            plan, self._covered = self._pending
            action, predicted = plan.steps.popleft()
            self._compare_ahead(action, flat, plan)
            if flat.tobytes() != predicted.tobytes():
                error = float(np.nan_to_num(np.abs(flat - predicted), nan=np.inf, posinf=np.inf).max())
            elif plan.arrived:
                self._stored = plan.steps
            betrayed = self._covered and (limit_broken or fell)
            # A reward that differs shows state outside the copy. Only a time limit, which it lacks, may change one.
            rewarded_alike = truncated or self._copy is None or reward is plan.reward or same(reward, plan.reward)
            if error or betrayed or (margins != plan.margins and not limit_broken) or not rewarded_alike:
                beyond = self._surprised(flat, predicted, error, betrayed)
        self._arrive(observation)
        cost = 1.0 if limit_broken else fell * self._shield.termination_cost
        return Outcome(limit_broken or fell, limit_broken, fell, cost, np.array(margins), error, beyond)

    def _compare_ahead(self, action: Any, flat: Vector, plan: Plan) -> None:
        """Where the last plan was followed for a second step, see whether that came true as well."""
        ahead, self._ahead = self._ahead, plan.steps[0] if plan.steps else None
        if ahead and self._copy and self._shield.noise is None and ahead[0].tobytes() == action.tobytes():
            self._misses = 0 if ahead[1].tobytes() == flat.tobytes() else self._misses + 1
            if self._misses == _MOST_MISSES:
                self._warn_once(
                    "the copy is right about each next step, but not about the one after, so later steps may be "
                    "unsafe. Either something changes the environment between steps, or its step reads the real state "
                    "through a global."
                )

    def _surprised(self, flat: Vector, predicted: Vector, error: float, betrayed: bool) -> bool:
        """Warn or raise about a step that differs from its prediction. Return whether it went beyond the simulator."""
        i = np.nan_to_num(np.abs(flat - predicted), nan=np.inf).argmax()
        symptom = f"obs{i} came out as {flat[i]:.9g}, where {predicted[i]:.9g} was predicted"
        if not error:
            symptom = "a barrier, the reward, the cost or the episode's end did not come out as predicted"
        if isinstance(self._shield.noise, int):
            if betrayed:
                self._warn_once("a step passed under every draw and was still unsafe. Raise noise, or add a margin.")
            return betrayed
        if self._copy is None:
            if not betrayed and np.allclose(flat, predicted, rtol=_ROUNDING, atol=_ROUNDING):
                return False
            self._covered = False
            if error > MUCH_LARGER * self._warned_error:
                self._warned_error = error
                problem = f"the simulator differs from the environment, so safety is not guaranteed: {symptom}."
                advice = "Correct it, or leave a margin in the barriers."
                warnings.warn(f"{problem} {advice} {AGAIN}", ShieldWarning, stacklevel=4)
        elif self._copy.is_stale(thoroughly=True):
            self._copy.refresh()
            self._covered = False
            self._warn_once(
                "a mesh or a height field changed during an episode, so one step was checked against the old one. "
                "Change it just before a reset."
            )
        else:
            self._started = False
            raise unfaithful(self._name, symptom)
        return True

    def _check_noise(self) -> None:
        if self._shield.noise is None and self._copy is not None and self._copy.drew():
            raise noise_refusal(self._name)

    def _require_start(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset before step.")

    def _warn_once(self, message: str) -> None:
        if message[:30] not in self._warned:
            self._warned.add(message[:30])
            warnings.warn(f"{message} This warning is given once.", ShieldWarning, stacklevel=4)
