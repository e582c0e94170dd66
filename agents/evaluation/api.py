"""`evaluate`: play a policy for some episodes, with the shield, without it, or both."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from safe_shield.agents.evaluation.outputs import Outputs
from safe_shield.agents.evaluation.report import EpisodeTotals, Evaluation
from safe_shield.agents.evaluation.scenario import chosen_shield, filter_options, only_for_the_qp, read_starts, retimed
from safe_shield.agents.evaluation.scene import chosen_plane
from safe_shield.agents.policies.episodes import Player, avoids_termination
from safe_shield.agents.policies.loading import load_actor, resolve_run
from safe_shield.core.arrays import require_whole
from safe_shield.envs import make
from safe_shield.envs.simulator import has_goal
from safe_shield.errors import InputError
from safe_shield.filters import ModelShield, SafetyFilter, Shield
from safe_shield.filters.actions import table_for
from safe_shield.filters.protocol import declared
from safe_shield.wrappers.state import StateFn

DEFAULT_EPISODES = 20


def evaluate(
    config: Any,
    policy: Any = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    shielded: bool = True,
    compare: bool = False,
    starts: ArrayLike | Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    steps: int | None = None,
    dt: float | None = None,
    step_check: bool | None = None,
    escape_deadlock: bool | None = None,
    method: str | None = None,
    method_options: Mapping[str, Any] | None = None,
    shield: SafetyFilter | None = None,
    state_fn: StateFn | None = None,
    normalization: Any = None,
    out: str | os.PathLike[str] | None = None,
    trace: bool = True,
    gif: bool = False,
    plane: Sequence[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Evaluation:
    """Play a policy for some episodes, and report its return, its unsafe steps and the shield's work.

    Loading a Stable-Baselines3 zip or a `normalization` file unpickles it, which can run any code. Load only files that
    you trust. A run folder is read without unpickling.

    Args:
        config: A bundled config's name, the path of a TOML file, a dictionary of tables, or a `Run` or its folder.
        policy: One of `POLICIES`; a `Run` or its folder; a Stable-Baselines3 model or its zip; `"module:function"` or
            `"file.py:function"`; or a function from an observation to an action. A callable object's `reset()`, if it
            has one, is called before each episode. The default is the run's agent if `config` is a run, and otherwise
            `"random"`.
        episodes: How many episodes to play. The default is 20, or one for each of `starts`.
        seed: Together with an episode's number, it fixes the start and a built-in policy's actions.
        shielded: Whether the actions go through the shield. If not, they are only clipped to the action space.
        compare: Whether to play the same episodes without the shield too, as the result's `unshielded`.
        starts: Starts to take in turn, in place of random ones: shape (n,) or (N, n), or dictionaries by state name. It
            needs a shield that reads a state.
        steps: The length of an episode, in place of the config's.
        dt: The step of an environment that is simulated from the config's `[system]`. Unless `steps` is given, an
            episode keeps its duration.
        step_check: For a `Shield`, whether to check the whole held step. The default is the config's.
        escape_deadlock: For a `Shield`, whether to slide off the edge of the safe set when the state comes to rest
            there. The default is the config's.
        method: For a `Shield`, one of `safe_shield.filters.METHODS` in place of its own.
        method_options: That method's settings.
        shield: A shield in place of the config's. The environment stays the config's.
        state_fn: How to read the state, as for `ShieldWrapper`.
        normalization: The `VecNormalize` that a Stable-Baselines3 model was trained with, or its saved file.
        out: A folder for `report.json`, `trace.csv` and `trajectories.png`. No file is overwritten, and an evaluation
            that fails leaves none.
        trace: Whether `out` gets `trace.csv`, which has a row for each step: see `read_trace`.
        gif: Whether `out` gets the animation `episodes.gif` too. It needs a shield with a model.
        plane: The names of two states to draw against each other, or of one to draw against time. It needs a shield
            with a model.
        progress: A function that is called after each episode with the number played, and the number in all.

    Returns:
        The totals over the episodes.

    Raises:
        InputError: If an argument is bad, `out` holds one of the files, or the policy raises or returns a bad action.
        MissingExtraError: If a trained agent needs the extra `train`, and that is not installed.

    Examples:
        >>> from safe_shield.agents import evaluate
        >>> result = evaluate("linear", "adversarial", episodes=3, compare=True)
        >>> result.violations, result.unshielded.unsafe_episodes
        (0, 3)
    """
    if not shielded and (compare or method or method_options or escape_deadlock or step_check):
        raise InputError(
            "without the shield there is no filter to set or to compare with. Leave the shield on, or leave out "
            "compare, method, step_check and escape_deadlock."
        )
    seed = require_whole(seed, "seed", 0)
    outputs = Outputs(out, trace=trace, gif=gif)
    config, policy = resolve_run(config, policy)
    config = retimed(config, dt, steps)
    shield = chosen_shield(config, shield, method, method_options)
    points = None if starts is None else read_starts(starts, shield)
    count = _episode_count(episodes, 0 if points is None else len(points))
    model = shield if isinstance(shield, ModelShield) else None
    qp = shield if isinstance(shield, Shield) else None
    if model is None:
        only_for_the_qp(shield, plane=plane, gif=gif or None)
    drawn_states = chosen_plane(model.system, model.barriers, plane) if model else []
    filtering = filter_options(config, shield, step_check, escape_deadlock)
    options: dict[str, Any] = {"shield": shield, "correction_penalty": 0.0, **filtering}
    options |= {} if state_fn is None else {"state_fn": state_fn}
    with contextlib.ExitStack() as stack:
        envs: list[Any] = [
            stack.enter_context(make(config, side, **options)) for side in ([True, False] if compare else [shielded])
        ]
        step = _step_of(envs[0], config, None if qp else getattr(model, "dt", 1.0))
        table = table_for(shield, envs[0].action_space, config.wrapper.actions)
        actor = load_actor(policy, envs[0], step, normalization, table)
        stack.enter_context(outputs.recording(shield, actor.name, step))
        results: list[Evaluation] = []
        for env in envs:
            player = Player(env, actor, seed, points, table)
            totals = EpisodeTotals(
                sampled=points is None,
                has_lyapunov=bool(qp and qp.lyapunov is not None),
                has_goal=bool(model and has_goal(config, model)),
                has_falls=avoids_termination(shield),
                extras=declared(shield, "extras"),
            )
            for number in range(count):
                episode = player.play(number)
                totals.add(episode)
                outputs.add(episode)
                if progress is not None:
                    progress(len(results) * count + number + 1, len(envs) * count)
            settings = {"config": config.source, "policy": actor.name, "shielded": player.shielded, "seed": seed}
            results.append(
                totals.result(
                    **settings, dt=step, **({"method": qp.method, **filtering} if qp and player.shielded else {})
                )
            )
        result = dataclasses.replace(results[0], unshielded=results[1] if compare else None, files=outputs.paths)
        outputs.finish(result, shield, envs[0].unwrapped, drawn_states)
    return result


def _episode_count(episodes: int | None, starts: int) -> int:
    count = (starts or DEFAULT_EPISODES) if episodes is None else require_whole(episodes, "episodes", 1)
    if count < starts:
        raise InputError(
            f"episodes: {count} would leave some of the {starts} starts untried. Leave it out, or raise it."
        )
    return count


def _step_of(env: Any, config: Any, default: float | None) -> float:
    """Return the environment's step, having checked that its episodes end."""
    if env.spec.max_episode_steps is None:
        raise InputError(f"{config.source}: {env.spec.id} has no time limit. Set env.max_episode_steps, or give steps.")
    dt = config.wrapper.dt or config.env.dt or getattr(env.unwrapped, "dt", None) or default
    if dt is None:
        raise InputError(f"{config.source}: {env.spec.id} has no attribute dt. Set env.dt, the time of one step.")
    return float(dt)
