"""Break the filter on purpose, one way at a time, and see that the tests notice: `python -m benchmarks.qp.mutations`.

Each break is made in a temporary copy, whose kernel has to be compiled, so this takes about ten minutes.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
MUTATIONS = {
    "the closed form has the paper's sign": ("closed_form", "(lambda2 * overlap - fb)", "(-lambda2 * overlap - fb)"),
    "the slack moves the wrong way": ("closed_form", "w.slack[0] = 1 + lambda1", "w.slack[0] = 1 - lambda1"),
    "V's row is dropped": ("qp", "need if w.stabilise and model.lyapunov_row else -math.inf", "-math.inf"),
    "limits are a clip, not rows": ("qp", "        if bound > -math.inf:", "        if bound > math.inf:"),
    "recovery gets no push": ("qp", "bound + dot_magnitude(c.gain[k], model.recovery_effort, model.m)", "bound"),
    "a failed check is ignored": ("entries", "w.check.safe and w.check.excess == 0", "w.check.excess == 0"),
    "only the ends of a stretch are checked": ("check", "    return proved", "    return True"),
    "V's fall is not checked": ("check", "check.excess = 0.0 if excess <= 0", "check.excess = 0.0 if excess <= 1e300"),
    "the tube leaves out the disturbance": ("tube", "tube.forcing[i] + model.disturbance[i]", "tube.forcing[i]"),
    "the path's defect is ignored": ("defect", "path.defect[piece, i] = defect", "path.defect[piece, i] = 0.0"),
    "a steep slope is dropped": ("coupling", "tube.forcing[i] = bound_by_range(w, i)", "pass"),
    "errors do not grow with the flow": ("tube", "a[i] += coupling * r[j] +", "a[i] +="),
    "a NaN action is let through": ("entries", "if not all_finite(request.nominal[row], model.m):", "if model.m < 0:"),
    "float32 rounding is not applied": ("vectors", "return np.float64(np.float32(value))", "return value"),
}


def first_failure(module: str, old: str, new: str) -> str | None:
    """Return the first test that fails when `old` becomes `new` in a module of the kernel."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("safe_shield", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "safe_shield/filters/qp/kernel", f"{module}.py")
        text = source.read_text(encoding="utf-8")
        if text.count(old) != 1:
            raise SystemExit(f"{module}.py has changed: it no longer has {old!r} exactly once.")
        source.write_text(text.replace(old, new), encoding="utf-8")
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": folder}, "capture_output": True, "text": True}
        first_use = "import safe_shield; safe_shield.Shield.from_config('linear').filter([3, 3], [0, 0])"
        subprocess.run([sys.executable, "-c", first_use], check=True, **options)  # Not compiling is no catch.
        run = subprocess.run([sys.executable, "-m", "pytest", "-qx", "tests/filters", "tests/wrappers"], **options)
        return match[1] if (match := re.search(r"^FAILED (\S+)", run.stdout, re.MULTILINE)) else None


if __name__ == "__main__":
    for description, mutation in MUTATIONS.items():
        print(f"{description}: {first_failure(*mutation) or 'NOT CAUGHT'}", flush=True)
