"""The soundness search of benchmarks/: its judge, its measures against planted shields, and a slice of its run."""

import dataclasses
import json
import math
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.soundness.__main__ import main
from benchmarks.soundness.formulas import Formulas
from benchmarks.soundness.judge import SAFE, UNDECIDED, UNSAFE, Judge
from benchmarks.soundness.measures import faults, measure, missed
from benchmarks.soundness.models import TEXTBOOK, Model, random_model
from benchmarks.soundness.steps import Trial
from safe_shield import ControlAffineSystem

CART = Model(["x"], ["u"], ["u"], ["1 - x"], [1], [2], 0.1)


def model(dynamics, barrier, dt, **rest):
    n = len(dynamics)
    return Model(["x", "v"][:n], ["u"], dynamics, [barrier], [3], [2] * n, dt, **rest)


def judged(model, state, action):
    verdicts = Judge(model)(np.array([state], dtype=float), np.array([[action]], dtype=float))
    return verdicts._make(field[0] for field in verdicts)


# The dynamics, the function that a barrier caps, the step, the start, the action, and that function's peak.
PEAKS = {
    "a throw peaks within the step": (["v", "u"], "x", {"dt": 1}, [0, 0.7], -2, 0.7**2 / 4),
    "growth": (["3*x + u"], "x", {"dt": 1}, [0.1], 0, 0.1 * math.exp(3)),
    "a stiff lag": (["400*(u - x)"], "x", {"dt": 1}, [0], 2, 2),
    "a root": (["sqrt(x) + u"], "x", {"dt": 1}, [0.01], 0, 0.6**2),
    "a kink of the barrier": (["u"], "-abs(x - 0.37)", {"dt": 1}, [0], 1, 0),
    "a jump": (["u + sign(x)"], "x", {"dt": 1}, [-0.3], 2, 3 * 0.7),
    "a constant push": (["u - x"], "x", {"dt": 1, "disturbance": 0.5}, [0], 1, 1.5 * (1 - math.exp(-1))),
    # A swing is pumped by a push that turns with it, and gains 2 in each half period. No constant push passes 2.
    "resonance": (["v", "u - x"], "x", {"dt": 2 * math.pi, "disturbance": [0, 1]}, [0, 0], 0, 4),
    "euler": (["v", "u"], "x", {"dt": 0.5, "integrator": "euler", "disturbance": [0.2, 1]}, [0, 1], 2, 0.6),
    "semi-implicit": (
        ["v", "u"],
        "x",
        {"dt": 0.5, "integrator": "semi-implicit", "disturbance": [0, 1]},
        [0, 1],
        2,
        1.25,
    ),
}


@pytest.mark.parametrize("case", PEAKS)
def test_the_judge_tells_a_cap_just_above_the_peak_from_one_just_below(case):
    dynamics, capped, settings, state, action, peak = PEAKS[case]
    above, below = (
        judged(model(dynamics, f"{peak + gap} - ({capped})", **settings), state, action) for gap in (1e-5, -1e-5)
    )
    assert (above.verdict, below.verdict) == (SAFE, UNSAFE)
    assert below.lowest == pytest.approx(-1e-5, abs=1e-6)


def test_the_judge_follows_a_slide_along_a_jump():
    # The push drives w ahead, so the clutch drags v up at its full rate of 1.
    dragged = judged(TEXTBOOK["clutch"], [0.999, 0.999], 0)
    assert (dragged.verdict, dragged.lowest) == (UNSAFE, pytest.approx(-0.099, abs=1e-4))
    assert judged(TEXTBOOK["clutch"], [0.999, 0.999], -1).verdict == SAFE
    # Without a push the two stay locked, and share the input.
    locked = judged(dataclasses.replace(TEXTBOOK["clutch"], disturbance=0.0), [0.999, 0.999], 1)
    assert (locked.verdict, locked.lowest) == (UNSAFE, pytest.approx(-0.049, abs=1e-4))


@pytest.mark.parametrize(("surplus", "verdict"), [(1e-6, UNSAFE), (-1e-6, SAFE)])
def test_the_judge_knows_by_its_energy_whether_a_pendulum_passes_the_top(surplus, verdict):
    speed = math.sqrt(2 * (400 * (1 - math.cos(3)) + surplus))
    assert judged(model(["v", "400*sin(x) + u"], "0.5 - x", 1.2), [-3, speed], 0).verdict == verdict


def test_a_path_that_leaves_the_domain_is_undecided():
    assert judged(model(["u + sqrt(x)"], "1 - x", 1), [0.1], -3).verdict == UNDECIDED


def test_the_judge_and_the_library_read_random_formulas_alike():
    rng = np.random.default_rng(0)
    for drawn in map(random_model, range(30)):
        system = ControlAffineSystem(drawn.states, drawn.inputs, drawn.dynamics)
        states, actions = (rng.uniform(-0.4, 0.4, (5, len(names))) for names in (drawn.states, drawn.inputs))
        rates = Formulas(drawn.dynamics, drawn.states + drawn.inputs)(np.hstack([states, actions]))
        assert rates == pytest.approx(system.f(states) + np.einsum("rij,rj->ri", system.g(states), actions))


class PlantedShield:
    """The cart's exact shield, but for a wall that is off by `slack`, and nominal actions at which it gives up."""

    chains, relative_degree = [["1 - x"]], [1]

    def __init__(self, slack=0.0, gives_up_above=math.inf):
        self.slack, self.gives_up_above = slack, gives_up_above

    def margin(self, states):
        return 1 - states[..., 0]

    def filter(self, states, nominals, dt):
        actions = np.minimum(nominals, (1 + self.slack - states) / dt)
        status = np.where(actions == nominals, "ok", "adjusted")
        return SimpleNamespace(
            action=actions, status=np.where(nominals > self.gives_up_above, "infeasible", status)[:, 0]
        )


def test_the_search_convicts_a_shield_that_is_off_by_a_hair_and_no_exact_one(capsys):
    counts, examples = faults(Trial("cart", CART, PlantedShield()), 300)
    assert counts["safe"] >= 300
    assert not examples
    counts, (example,) = faults(Trial("cart", CART, PlantedShield(slack=1e-8)), 300)
    assert counts["unsafe"] > 30
    assert "falls to -1e-08" in example
    exec(example, {})
    assert "status" in capsys.readouterr().out


def test_the_search_counts_the_safe_actions_that_a_shield_misses():
    counts, examples = missed(Trial("cart", CART, PlantedShield(gives_up_above=0.5)), 200)
    assert counts["examined"] == counts["by judge"] == counts["by shield"] == len(examples) == 4
    counts, _ = missed(Trial("cart", CART, PlantedShield(gives_up_above=-2)), 200)
    assert (counts["by judge"], counts["by shield"]) == (4, 0)
    swept_away = dataclasses.replace(CART, disturbance=50.0)
    counts, _ = missed(Trial("cart", swept_away, PlantedShield(gives_up_above=-2)), 200)
    assert (counts["examined"], counts["by judge"]) == (4, 0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_run_resumes_after_a_cut_line_and_leaves_other_files_alone(tmp_path):
    output = tmp_path / "faults.jsonl"
    command = ["faults", str(output), "--steps", "100", "--only", "cruise", "pendulum"]
    assert main(command) == 0
    first, second = output.read_text().splitlines()
    output.write_text(f"{first}\n{second[:90]}")
    assert main(command) == 0
    kept, redone = output.read_text().splitlines()
    assert kept == first
    assert json.loads(redone)["counts"]["safe"] == json.loads(second)["counts"]["safe"]
    for other in ("notes", first.replace('"steps": 100,', '"steps": 1000,', 1) + "\n"):
        output.write_text(other)
        with pytest.raises(SystemExit, match="Name a new file"):
            main(command)
        assert output.read_text() == other


# Models that catch a tube too thin for a jump, a root or a quotient under a disturbance, or for an unstable flow.
SEARCHING = ["clutch", "63", "116", "134", "145", "119", "339"]
ONE_OF_EACH_FAMILY = ["arm", "0", "11", "12", "23", "4", "5", "7", "28"]


@pytest.mark.parametrize("name", SEARCHING + ONE_OF_EACH_FAMILY)
def test_no_step_that_is_called_safe_is_unsafe(name):
    record = measure(faults, 150 if name in ("119", "339") else 500, name)
    assert not record["examples"], "\n\n".join(record["examples"])
    if name != "339":  # Five wide swings over an unstable point in one step: too long a step for any action to pass.
        assert record["counts"].get("safe", 0) >= 30, "The shield gave up, so nothing was judged."
