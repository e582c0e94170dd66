"""The table [train]: its keys, their defaults, and which value wins."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from safe_shield.config.schema import LOOKAHEAD, Config
from safe_shield.config.tables import Table, parse_table
from safe_shield.core.names import folded
from safe_shield.errors import InputError

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Fraction = Annotated[float, Field(ge=0, le=1)]

_COMMON: dict[str, Any] = {
    "seed": 0,
    "shielded": True,
    "normalize": True,
    "hidden": [64, 64],
    "gamma": 0.99,
    "learning_rate": 2e-3,
    "anneal": True,
    "threads": 1,
    "device": "cpu",
}
_OFF_POLICY = _COMMON | {
    "steps": 20_000,
    "num_envs": 8,
    "checkpoint_every": 10_000,
    "log_every": 1_000,
    "store_action": "nominal",
    "activation": "relu",
    "batch_size": 128,
    "buffer_size": 200_000,
    "learning_starts": 1_000,
    "train_freq": 1,
    "gradient_steps": 1,
    "tau": 0.05,
}
_ON_POLICY = _COMMON | {
    "steps": 200_000,
    "num_envs": 40,
    "checkpoint_every": 50_000,
    "log_every": 4_000,
    "activation": "tanh",
    "n_steps": 25,
    "batch_size": 250,
    "n_epochs": 5,
    "gae_lambda": 0.9,
    "clip_range": 0.2,
    "ent_coef": 0.0,
    "vf_coef": 0.5,
    "max_grad_norm": 0.5,
}
DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": _ON_POLICY | {"log_std_init": -1.0},
    "sac": _OFF_POLICY | {"initial_ent_coef": 0.01},
    "td3": _OFF_POLICY | {"action_noise": 0.1, "policy_delay": 2, "target_policy_noise": 0.1},
    "dqn": _OFF_POLICY | {"exploration_fraction": 0.3, "exploration_final_eps": 0.05, "target_update_interval": 8},
    "maskable-ppo": _ON_POLICY,
}
# What the reward loses under the shield.
SHAPING = ("correction_penalty", "intervention_penalty", "alive_bonus")
# These have no default that suits every problem, and apply to every algorithm.
_OPTIONAL = ("algorithm", "episode_steps", "horizon", *SHAPING)


class SettingsTable(Table):
    """Settings of a run. Those that Stable-Baselines3 also has keep its names."""

    steps: Count | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] | None = None
    num_envs: Annotated[int, Field(ge=1, le=65_536)] | None = None
    shielded: bool | None = None
    correction_penalty: Weight | None = None
    intervention_penalty: Weight | None = None
    alive_bonus: Annotated[float, Field(allow_inf_nan=False)] | None = None
    store_action: Literal["nominal", "executed"] | None = None
    episode_steps: Count | None = None
    horizon: Count | None = None
    normalize: bool | None = None
    hidden: list[Annotated[int, Field(ge=1, le=8192)]] | None = None
    activation: Literal["relu", "tanh"] | None = None
    checkpoint_every: Count | None = None
    log_every: Count | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    device: str | None = None
    gamma: Fraction | None = None
    learning_rate: Positive | None = None
    anneal: bool | None = None
    batch_size: Annotated[int, Field(ge=2)] | None = None
    n_steps: Annotated[int, Field(ge=2)] | None = None
    n_epochs: Count | None = None
    gae_lambda: Fraction | None = None
    clip_range: Positive | None = None
    ent_coef: Weight | None = None
    vf_coef: Weight | None = None
    max_grad_norm: Positive | None = None
    log_std_init: Annotated[float, Field(ge=-20, le=5)] | None = None
    buffer_size: Count | None = None
    learning_starts: Annotated[int, Field(ge=0)] | None = None
    train_freq: Count | None = None
    gradient_steps: Count | None = None
    tau: Fraction | None = None
    initial_ent_coef: Positive | None = None
    action_noise: Weight | None = None
    policy_delay: Count | None = None
    target_policy_noise: Weight | None = None
    exploration_fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    exploration_final_eps: Fraction | None = None
    target_update_interval: Count | None = None


class OverridesTable(SettingsTable):
    """What a caller may set."""

    algorithm: Literal["ppo", "sac", "td3", "dqn", "maskable-ppo"] | None = None


class TrainTable(OverridesTable):
    """[train], with a table for each algorithm."""

    ppo: SettingsTable | None = None
    sac: SettingsTable | None = None
    td3: SettingsTable | None = None
    dqn: SettingsTable | None = None
    maskable_ppo: SettingsTable | None = None


def checked_overrides(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a caller's settings in their proper types, without those that are None."""
    return parse_table(OverridesTable, overrides, "", "settings").arguments()


def applies(key: str, algorithm: str) -> bool:
    """Return whether `algorithm` has the setting `key`."""
    return key in DEFAULTS[algorithm] or key in _OPTIONAL


def resolve(config: Config, overrides: Mapping[str, Any]) -> Config:
    """Return `config` with every setting of the run written out in a flat [train].

    `overrides` win over [train.ALGORITHM], that over [train], and that over the defaults.
    """
    given = checked_overrides(overrides)
    table = parse_table(TrainTable, config.train, "train", config.source).arguments()
    algorithm = given.get("algorithm", table.get("algorithm", "ppo"))
    for name in DEFAULTS:
        _refuse_foreign_keys(table.get(folded(name), {}), name, f"{config.source}: train.{name}.")
    _refuse_foreign_keys(given, algorithm, "settings: ")
    shared = {key: value for key, value in table.items() if applies(key, algorithm)}
    settings = {"algorithm": algorithm} | DEFAULTS[algorithm] | shared | table.get(folded(algorithm), {}) | given
    settings["algorithm"] = algorithm
    if not settings["shielded"]:
        settings = {key: value for key, value in settings.items() if key not in SHAPING} | {"correction_penalty": 0.0}
    settings.setdefault("correction_penalty", _default_penalty(config))
    if (horizon := settings.pop("horizon", None)) is not None:
        config = _with_horizon(config, horizon)
    return config.model_copy(update={"train": settings})


def _with_horizon(config: Config, horizon: int) -> Config:
    """Write the horizon into [shield], so that the agent is later played under the shield that it was trained under."""
    if config.shield is None or config.kind != LOOKAHEAD:
        raise InputError(f"{config.source}: train.horizon: only a look-ahead shield has a horizon. Leave it out.")
    return config.model_copy(update={"shield": config.shield.model_copy(update={"horizon": horizon})})


def _default_penalty(config: Config) -> float:
    """Price a correction at twice what the built-in reward asks for an action. Another reward's scale is unknown."""
    if config.wrapper.correction_penalty is not None:
        return config.wrapper.correction_penalty
    env = config.env
    return 2 * (env.dt or 0.0) if env is not None and env.id is None and env.reward is None else 0.0


def _refuse_foreign_keys(settings: Mapping[str, Any], algorithm: str, place: str) -> None:
    for key, value in settings.items():
        if not applies(key, algorithm) and (key, value) != ("store_action", "nominal"):
            owners = ", ".join(name for name in DEFAULTS if applies(key, name))
            owners = " and ".join(owners.rsplit(", ", 1))
            reason = " PPO must keep the action that it sampled." if key == "store_action" else ""
            raise InputError(f"{place}{key}: it is a setting of {owners}, not of {algorithm}.{reason} Leave it out.")
