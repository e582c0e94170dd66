"""safe-shield init"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from safe_shield.cli.common import JsonOption, print_json, say
from safe_shield.config.schema import FORMAT_VERSION, bundled_configs, load_config
from safe_shield.core.arrays import require_choice
from safe_shield.core.files import write_all
from safe_shield.errors import InputError

TEMPLATE = f"""\
# A cart between two walls. Replace it with your own system, and run `safe-shield check` on this file after each change.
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


def command(
    path: Annotated[Path, typer.Argument(help="The file to write. It must not exist.")] = Path("shield.toml"),
    source: Annotated[
        str | None, typer.Option("--from", metavar="NAME", help="Start from a copy of this bundled config.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write a commented config that runs, to edit into your own."""
    bundled = bundled_configs()
    original = None if source is None else bundled[require_choice(source, list(bundled), "--from")]
    content = TEMPLATE if original is None else original.read_bytes()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file to write, such as {path / 'shield.toml'}.")
    saved = {} if original is None else load_config(original).shield_arguments()
    write_all(path.parent, {path.name: content} | ({saved["file"]: saved["stored"]} if "stored" in saved else {}))
    if as_json:
        print_json({"path": str(path)})
    else:
        # A bare name could be read as a bundled config or as an option.
        name = str(path) if path.suffix == ".toml" and not str(path).startswith("-") else str(path.absolute())
        say(f"Wrote {path}. Edit it, then run: safe-shield check {shlex.quote(name)}")
