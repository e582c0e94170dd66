"""A config's system as a simulator of N copies: its spaces, its starts and its held steps."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import sympy
from numpy.typing import NDArray

from safe_shield.config.schema import REACHABILITY, Config, ConfigLike, EnvTable, load_config
from safe_shield.core.arrays import as_points, per_name, require_positive
from safe_shield.envs.records import Simulation
from safe_shield.errors import InputError
from safe_shield.filters import ModelShield, Shield
from safe_shield.filters.qp.binding import Timing, initial_input
from safe_shield.filters.reachability.config import from_config
from safe_shield.model.codegen.compiled import Evaluator, compile_function
from safe_shield.model.formulas.expressions import parse
from safe_shield.model.formulas.kinks import Magnitude, gradient
from safe_shield.model.structure import kinematic_rows
from safe_shield.model.system import check_limits
from safe_shield.native.kernels import Kernel
from safe_shield.native.structs import allocate

KERNEL = Kernel(
    "safe_shield.envs.kernel", [Path(__file__).with_name(name) for name in ("kernel.py", "records.py")], "the simulator"
)
DEFAULT_STATE_LIMIT = 1e6
DEFAULT_EPISODE_STEPS = 200
FIRST_DRAWS, MAX_DRAWS = 8, 100_000
_ROUNDING = sympy.Rational(4, 2**53)


def goal_of(shield: ModelShield) -> dict[str, sympy.Expr]:
    """Return the QP's goal, or else the origin."""
    return shield.goal if isinstance(shield, Shield) else dict.fromkeys(shield.states, sympy.S.Zero)


def has_goal(config: Config, shield: ModelShield) -> bool:
    """Return whether the shield's goal means anything. By default it is the origin, which may lie in an obstacle."""
    named = getattr(config.shield, "goal", None) is not None
    rewarded = config.env is not None and config.env.id is None and config.env.reward is None
    moved = goal_of(shield) != dict.fromkeys(shield.system.states, 0)
    return named or rewarded or moved or getattr(shield, "lyapunov", None) is not None


class Simulator:
    """Write `action`, call `advance`, and read `state`, `reward`, `cost` and `diverged`. Each has one row a copy."""

    def __init__(self, config: ConfigLike, count: int, dt: float | None = None) -> None:
        self.config = config = load_config(config)
        table = config.env
        if table is None or table.id is not None:
            raise InputError(
                f"{config.source}: a ControlAffineEnv needs a table [env] with dt, limits and starts, and no id."
            )
        self.table = table
        step = None if dt is None else require_positive(dt, "dt")
        timed = config.model_copy(update={"env": table.model_copy(update={"dt": step or table.dt})})
        self.shield: ModelShield = from_config(timed) if config.kind == REACHABILITY else Shield.from_config(config)
        self.system = system = self.shield.system
        with config.located("env"):
            self.dt = step or require_positive(table.dt, "dt")
            self._read_table(table)
            reward_rate = self._reward_rate(table)
        self.action_space = gym.spaces.Box(self._low, self._high, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-self._limit, self._limit, (len(system.states),), np.float64)
        with config.located("wrapper"):
            wrapper = config.wrapper
            delay, substeps, first = Timing(wrapper.delay or 0, wrapper.substeps or 1, wrapper.initial_action).checked()
            self._initial = initial_input(self.action_space, None, first)
        self._substeps = 1 if system.integrator == "rk4" else substeps
        self._pending = np.tile(self._initial, (count, delay, 1))  # The actions that have yet to act, oldest first.
        self._record = record = self._new_record(count, reward_rate)
        self.state, self.action = record.state, record.action
        self.reward, self.cost, self.diverged = record.reward, record.cost, record.diverged
        self._advance, self._address = KERNEL.entry("advance"), record.address

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.config, len(self.state), self.dt), {"state": self.state, "pending": self._pending}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.state[...] = saved["state"]
        self._pending = saved.get("pending", self._pending)

    def _read_table(self, table: EnvTable) -> None:
        system = self.system
        for key in ("kwargs", "state"):
            if getattr(table, key) is not None:
                raise InputError(f"{key}: it belongs to a registered environment. Set id, or leave it out.")
        self._low = np.maximum(per_name(table.action_low, system.inputs, "action_low", -np.inf), system.input_low)
        self._high = np.minimum(per_name(table.action_high, system.inputs, "action_high", np.inf), system.input_high)
        check_limits(self._low, self._high, system.inputs, "action_low")
        self._limit = require_positive(
            DEFAULT_STATE_LIMIT if table.state_limit is None else table.state_limit, "state_limit"
        )
        if table.start_low is None or table.start_high is None:
            raise InputError("start_low: give start_low and start_high, the box from which episodes start.")
        self.start_low = per_name(table.start_low, system.states, "start_low", 0.0)
        self.start_high = per_name(table.start_high, system.states, "start_high", 0.0)
        check_limits(self.start_low, self.start_high, system.states, "start_low")
        if max(np.abs(self.start_low).max(), np.abs(self.start_high).max()) > self._limit:
            raise InputError(
                f"start_low: the starts reach beyond state_limit, {self._limit:g}. Narrow them, or raise it."
            )
        self.safe_set = self._conditions(table.safe_set, "safe_set") or list(self.shield.barriers)
        allowed = [*self.safe_set, *self.shield.problem.levels, *self._conditions(table.start_set, "start_set")]
        self._start_conditions = Evaluator(system.state_symbols, allowed)

    def _conditions(self, texts: list[Any] | None, key: str) -> list[sympy.Expr]:
        return list(self.system.parse_list(texts or [], key, inequality=True))

    def _reward_rate(self, table: EnvTable) -> sympy.Expr:
        system = self.system
        if table.reward is not None:
            return parse(table.reward, system.names_with_inputs, "reward")
        offsets = [system.names[name] - place for name, place in goal_of(self.shield).items()]
        return -sympy.Add(*(term**2 for term in [*offsets, *system.input_symbols]))

    def _new_record(self, count: int, reward_rate: sympy.Expr) -> Simulation:
        system, states = self.system, self.system.state_symbols
        n, m, barriers = len(states), len(system.inputs), len(self.safe_set)
        rates = [sympy.Symbol(f"rate {i}", real=True) for i in range(n)]
        partials = [gradient(barrier, states) for barrier in self.safe_set]
        slopes = [sympy.Add(*(d * rate for d, rate in zip(row, rates, strict=True))) for row in partials]
        blurs = [
            _ROUNDING * sympy.Add(*(Magnitude(d * x) for d, x in zip(row, states, strict=True))) for row in partials
        ]
        source, order = kinematic_rows(system)
        shapes = {
            "state": (count, n),
            "action": (count, m),
            "reward cost diverged": count,
            "u": m,
            "chord node following probe coarse": n,
            "stage": (4, n),
            "value slope": (3, barriers),
            "blur floor": barriers,
        }
        return allocate(
            Simulation,
            shapes,
            count=count,
            n=n,
            m=m,
            barriers=barriers,
            dt=self.dt / self._substeps,
            limit=self._limit,
            continuous=system.integrator == "rk4",
            source=source if system.integrator == "semi-implicit" else np.full(n, -1),
            update_order=order,
            low=self._low,
            high=self._high,
            flow=system.dynamics.addresses()[0],
            clearance=compile_function([states, rates], [self.safe_set, slopes, blurs]),
            reward_rate=compile_function([states, system.input_symbols], [[reward_rate]]),
        )

    def draw_starts(self, generators: Sequence[Any]) -> NDArray[np.float64]:
        """Return a state from each random generator, uniform over the safe part of the start box."""
        starts, found = self._try_starts(generators, FIRST_DRAWS)
        for row in np.flatnonzero(~found).tolist():
            draws = FIRST_DRAWS
            while not found[row]:
                if draws >= MAX_DRAWS:
                    raise InputError(
                        f"{self.config.source}: env.start_low: none of {MAX_DRAWS:,} starts was safe and in start_set. "
                        "Check the barriers' signs, or move the start box."
                    )
                more = min(draws, 4096)
                (starts[row],), (found[row],) = self._try_starts([generators[row]], more)
                draws += more
        return starts

    def _try_starts(self, generators: Sequence[Any], draws: int) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Return each generator's first allowed state among `draws`, and whether it has one."""
        n, rows = len(self.start_low), np.arange(len(generators))
        shares = np.array([generator.random((draws, n)) for generator in generators])
        states = self.start_low + (self.start_high - self.start_low) * shares
        allowed = (self._start_conditions(states.reshape(-1, n)) >= 0).all(axis=1)
        if self.system.sensor_error.any() or not isinstance(self.shield, Shield):
            allowed &= self.shield.margin(states.reshape(-1, n)) >= 0
        allowed = allowed.reshape(-1, draws)
        first = allowed.argmax(axis=1)
        return states[rows, first], allowed[rows, first]

    def checked_states(self, value: Any) -> NDArray[np.float64]:
        """Return a state or states that the user chose, which must lie within the state limit."""
        states = as_points(value, len(self.start_low), "state")
        if not (np.abs(states) <= self._limit).all():
            raise InputError(f"state: {states.tolist()} must be finite, and within ±{self._limit:g}.")
        return states

    def restart(self, rows: Any) -> None:
        """Drop the actions that are still on their way, in the copies whose episodes start."""
        self._pending[rows] = self._initial

    def advance(self) -> None:
        """Hold each action, clipped to the limits, for dt; or with a delay, an older one. An error moves no copy."""
        if self._pending.size and np.isfinite(self.action).all():
            queue = np.concatenate([self._pending, self.action[:, None]], axis=1)
            self.action[...], self._pending = queue[:, 0], queue[:, 1:]
        if fault := self._advance(self._address):
            raise InputError(
                f"the action {self.action[fault - 1].tolist()} holds a NaN or an infinity. It must be finite."
            )
        for _ in range(self._substeps - 1):
            reward, cost, diverged = self.reward.copy(), self.cost.copy(), self.diverged.copy()
            self._advance(self._address)
            self.reward += reward
            self.cost[...], self.diverged[...] = np.maximum(self.cost, cost), self.diverged | diverged
