"""safe-shield init"""

import json
from pathlib import Path
from typing import Annotated

import typer

from safe_shield.cli.common import JsonOption, config_argument, print_json, say
from safe_shield.config.schema import FORMAT_VERSION, LOOKAHEAD, QP, REACHABILITY, bundled_configs, load_config
from safe_shield.core.arrays import require_choice
from safe_shield.core.files import write_all
from safe_shield.errors import InputError

TEMPLATE = f"""\
# A cart between two walls. Replace it with your own system, and run `safe-shield check` on this file after each change.
# If you have no formulas, `safe-shield fit` looks for some, and `safe-shield learn` makes a shield without any.
format_version = {FORMAT_VERSION}

[system]
states = ["position", "velocity"]
inputs = ["force"]
# The rate of each state, in order. Inputs may be multiplied by anything but each other: no force^2, no sin(force).
dynamics = ["velocity", "(force - friction*velocity)/mass"]
# The actuator's limits: one number for all inputs, a list, or a table by name.
input_low = -3
input_high = 3
# How the environment advances: "rk4" for an accurate simulation or a real system, "euler" or "semi-implicit".
integrator = "rk4"
# A bound on what the dynamics leave out of each rate. `safe-shield check` suggests one.
# disturbance = {{ velocity = 0.1 }}
# A bound on how far each reading is from the truth.
# sensor_error = {{ position = 0.01, velocity = 0.02 }}

# Named numbers, or formulas of the states. The keys of [system] must stay above this line.
[system.parameters]
mass = 1
friction = 0.1
wall = 2
max_speed = 1

[shield]
# What must always hold: inequalities, or formulas that are >= 0 where the state is safe.
barriers = ["position <= wall", "position >= -wall", "velocity^2 <= max_speed^2"]
# The force acts on the position only through the velocity, so the shield also keeps the speed toward a wall below
# chain_gains times the distance. That takes a deceleration of chain_gains*max_speed, which the limits must allow.
chain_gains = 2
# How fast the edge may be approached. A larger factor intervenes later, and harder.
alpha = "5*b"
# To have the shield steer toward a goal too, give a function that must fall and is 0 there.
# lyapunov = "position^2 + position*velocity + velocity^2"

# This table simulates the system above.
[env]
dt = 0.05
max_episode_steps = 200
start_low = [-1.5, -0.5]
start_high = [1.5, 0.5]
reward = "-(position - 1)^2 - 0.01*force^2"  # Per unit of time.

# For a Gymnasium environment, replace that table with this one. If a module of yours registers the environment,
# run `safe-shield --import MODULE check FILE`.
# [env]
# id = "MyCart-v0"
# dt = 0.05  # Needed unless the environment has an attribute dt.
# state = ["obs0", "obs1"]  # Needed unless env.unwrapped.state, or else the observation, is the state.

[wrapper]
safe_reset = true  # Draw again until the start is safe.
on_infeasible = "warn"  # When no allowed action is safe: "warn", "raise" or "ignore".
"""

LOOKAHEAD_TEMPLATE = f"""\
# Gymnasium's CartPole, kept from falling by trying each action on a copy of it. Replace it with your own environment,
# and run `safe-shield check` on this file after each change. `safe-shield learn ID` finds a backup and a home for you.
format_version = {FORMAT_VERSION}

[shield]
kind = "lookahead"
# What must hold after every step, over obs0, obs1, ... and the numbers in the step's info.
barriers = ["abs(obs0) <= 2"]
# Whether termination is a failure. Leave it out if it means success.
avoid_termination = true
# The policy to fall back on: a constant action, or a formula for each input. This one pushes right (1) or left (0).
backup = "max(sign(0.3*obs0 + 0.8*obs1 + 10*obs2 + 2*obs3), 0)"
# States from which the backup stays safe for ever. An action passes if the backup then gets here safely...
home = ["abs(obs0) <= 0.5", "abs(obs1) <= 0.5", "abs(obs2) <= 0.05", "abs(obs3) <= 0.5"]
# ...within this many steps. More let more actions through, and take longer.
horizon = 100

# If a module of yours registers the environment, run `safe-shield --import MODULE check FILE`.
[env]
id = "CartPole-v1"

[wrapper]
safe_reset = true  # Draw again until the backup can get home from the start.
on_infeasible = "warn"  # When every action that is tried fails: "warn", "raise" or "ignore".
"""
REACHABILITY_TEMPLATE = f"""\
# A cart between two walls, with plain limits. Replace it with your own system of up to about five states, and run
# `safe-shield check` on this file after each change. `safe-shield design` saves the safe set, and draws it.
format_version = {FORMAT_VERSION}

[system]
states = ["position", "velocity"]
inputs = ["force"]
dynamics = ["velocity", "force - 0.1*velocity"]  # The rate of each state. The inputs may appear in any way.
input_low = -1
input_high = 1

[shield]
kind = "reachability"
barriers = ["abs(position) <= 2"]  # What must always hold. The shield works out how early to brake.
# The grid's box: a little wider than the safe set can be. Leaving it counts as unsafe.
low = [-2.2, -3.5]
high = [2.2, 3.5]
points = 201  # Along each state. An angle that wraps around goes in a list `periodic`.

# This table simulates the system above. For a Gymnasium environment, give only its id, and dt if it has none.
[env]
dt = 0.05
max_episode_steps = 200
start_low = [-1.5, -0.5]
start_high = [1.5, 0.5]
reward = "-(position - 1)^2 - 0.01*force^2"  # Per unit of time.

[wrapper]
safe_reset = true  # Draw again until the start is in the safe set.
"""
TEMPLATES = {QP: TEMPLATE, REACHABILITY: REACHABILITY_TEMPLATE, LOOKAHEAD: LOOKAHEAD_TEMPLATE}


def command(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="The file to write. It must not exist.")] = Path(
        "shield.toml"
    ),
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="NAME",
            help="Start from a copy of this bundled config. Its saved shield, if any, is copied beside it.",
        ),
    ] = None,
    as_json: JsonOption = False,
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="KIND",
            help="The kind of shield: qp (the default) for a model with barriers that you write, reachability "
            "for a model with plain limits, or lookahead for no model.",
        ),
    ] = None,
) -> None:
    """Write a commented config that runs, to edit into your own."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file to write, such as {path / 'shield.toml'}.")
    if source is None:
        write_all(path.parent, {path.name: TEMPLATES[require_choice(kind or QP, list(TEMPLATES), "--kind")]})
    elif kind is None:
        write_all(path.parent, _copied(source, path))
    else:
        raise InputError("--kind: a bundled config has a kind of its own. Give either --from or --kind.")
    if as_json:
        print_json({"path": str(path)})
    else:
        say(f"Wrote {path}. Edit it, then run: safe-shield check {config_argument(path)}")


def _copied(source: str, path: Path) -> dict[str, bytes]:
    """Return the files of a bundled config by their new names. A saved shield is named after the config."""
    bundled = bundled_configs()
    original = bundled[require_choice(source, list(bundled), "--from")]
    content, saved = original.read_bytes(), load_config(original).shield_arguments().get("file")
    if saved is None:
        return {path.name: content}
    name = f"{path.stem}.shield.json"
    content = content.replace(f'"{saved}"'.encode(), json.dumps(name, ensure_ascii=False).encode())
    return {path.name: content, name: original.with_name(saved).read_bytes()}
