"""What the shield costs to start, and the memory of a large batch. Each figure comes from a new process."""

import io
import os
import random
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.speed.timing import Figure

ROUNDS = 5
FIRST_RELEASE = "040eaae"
_FIRST_ACTION = "import safe_shield; safe_shield.Shield.from_config('linear').filter([3, 3], [0, 0], 0.05)"
_MODEL = """
import safe_shield
system = safe_shield.ControlAffineSystem(["a", "w"], ["u"], ["w", "{0}*sin(a) + 3*u"], input_low=-2, input_high=2)
safe_shield.Shield(system, ["{0} - 20*a^2 - 6*a*w - 1.5*w^2"], "{0}*a^2 + a*w + w^2").filter([0, 0], [0], 0.05)
"""
_BATCH = """
import pathlib, re, numpy as np, safe_shield
def memory(kind):  # Unlike getrusage's peak, this one is not inherited from the parent process.
    return 1024 * int(re.search(kind + r":\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
shield, rng = safe_shield.Shield.from_config("linear"), np.random.default_rng(0)
shield.filter(rng.uniform(-9, 9, (2000, 2)), np.zeros((2000, 2)), {0})
before = memory("VmRSS")
states, nominals = rng.uniform(-9, 9, (2, 1_000_000, 2))
arrays = [states, nominals, *shield.filter(states, nominals, {0}).as_dict().values()]
print((memory("VmHWM") - before) / sum(array.nbytes for array in arrays))
"""


def _run(*arguments: str, **options: Any) -> tuple[float, str]:
    start = time.perf_counter()
    run = subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True, **options)
    return time.perf_counter() - start, run.stdout


def _unpack(commit: str, folder: Path) -> None:
    """Lay out a commit's package in `folder` as it is installed."""
    for paths, target in ((["safe_shield"], folder), (["envs", "agents", "configs"], folder / "safe_shield")):
        archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=Path(__file__).resolve().parents[2])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(target, filter="data")


def first_use(rounds: int = 3) -> list[Figure]:
    """Return the time to the first action with an empty cache, beside that of the first release."""
    with tempfile.TemporaryDirectory() as scratch:
        _unpack(FIRST_RELEASE, release := Path(scratch, "release"))
        _run("-m", "compileall", "-q", str(release))

        def cold(folder: Path | None) -> float:
            environment = os.environ | {"SAFE_SHIELD_CACHE": tempfile.mkdtemp(dir=scratch)}
            return _run("-c", _FIRST_ACTION, cwd=folder, env=environment)[0]

        times = [(cold(None), cold(release)) for _ in range(rounds)]
    return [
        Figure(f"first action, empty cache, over {FIRST_RELEASE}'s", [now / then for now, then in times], at_most=0.5),
        Figure("the same, in seconds", [now for now, _ in times]),
    ]


def start_up() -> list[Figure]:
    """Return the time from a new process to its first action: beside cbfpy's, and for a model not yet cached."""
    ratios, seconds, extra = [], [], []
    for _ in range(ROUNDS + 1):
        seconds.append(_run("-c", _FIRST_ACTION)[0])
        ratios.append(seconds[-1] / _run(str(Path(__file__).with_name("peer_cbfpy.py")))[0])
        model = _MODEL.format(random.uniform(1, 2))  # Not seeded, so that no earlier run has cached it.
        extra.append(_run("-c", model)[0] - _run("-c", model)[0])
    return [
        Figure("new process to first action, over cbfpy's", ratios[1:], at_most=1),
        Figure("the same, in seconds", seconds[1:]),
        Figure("seconds that a new model adds", extra[1:], at_most=2),
    ]


def batch_memory() -> Figure:
    """Return the peak memory of a million states, unchecked and checked, over that of the arrays going in and out."""
    ratios = [float(_run("-c", _BATCH.format(dt))[1]) for dt in (None, 0.05)]
    return Figure("a million states: peak memory over the arrays'", ratios, at_most=2)
