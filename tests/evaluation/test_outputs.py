import csv
import json
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image, ImageColor

from safe_shield import InputError, Shield
from safe_shield.agents import evaluate, read_trace
from safe_shield.agents.evaluation.plots import COLOURS, GOAL, UNSAFE
from safe_shield.agents.evaluation.scene import chosen_plane
from safe_shield.envs import make, rendering

FIXTURES = Path(__file__).parents[1] / "fixtures"


def unsafe_share(image):
    """The share of the picture's left half, where the planes are, that has the colour of the unsafe set."""
    pixels = np.asarray(image.convert("RGB"))[:, : image.width // 2].astype(int)
    return (np.abs(pixels - ImageColor.getrgb(UNSAFE)).max(axis=2) < 8).mean()


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    return evaluate("linear", "random", episodes=3, steps=8, compare=True, gif=True, out=tmp_path_factory.mktemp("e"))


def test_the_trace_obeys_the_dynamics_and_adds_up_to_the_report(compared):
    trace = read_trace(compared.files["trace"])
    x, u, after = (
        np.column_stack([trace[f"{name}1"], trace[f"{name}2"]]) for name in ("state.x", "action.u", "next_state.x")
    )
    np.testing.assert_allclose(after, (x + u) * np.exp(0.05) - u, atol=1e-8)
    np.testing.assert_allclose(trace["barrier.0"], ((x - [0, 4]) ** 2).sum(axis=1) - 4)
    np.testing.assert_allclose(trace["lyapunov"], (x**2).sum(axis=1))
    on = trace["shielded"] == 1
    assert trace["reward"][on].sum() / 3 == pytest.approx(compared.mean_return)
    assert trace["intervened"][on].mean() == compared.intervention_rate
    assert trace["slack.0"][on].mean() == pytest.approx(compared.mean_slack)
    assert (trace["nominal.u1"][on] == trace["nominal.u1"][~on]).all()
    assert np.isnan(trace["slack.0"][~on]).all() and set(trace["status"][~on]) == {""}
    assert json.loads(compared.files["report"].read_text()) == compared.as_dict()


def test_the_picture_and_the_animation_show_the_obstacle(compared):
    assert unsafe_share(Image.open(compared.files["picture"])) > 0.005
    with Image.open(compared.files["gif"]) as gif:
        assert gif.n_frames == 9 and unsafe_share(gif) > 0.005


def test_the_stored_formats_still_open_and_are_still_written(compared):
    stored = read_trace(FIXTURES / "trace-v1.csv")
    assert [*stored, "beyond_model"] == list(read_trace(compared.files["trace"]))  # No released column moves.
    assert (stored["action.u1"][0], stored["status"][0], stored["policy"][0]) == (-4.5, "ok", "zero")
    assert set(json.loads((FIXTURES / "trace-report-v1.json").read_text())) <= set(compared.as_dict())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version,step\n2,0\n", "Upgrade"),
        ("a,b\n1,2\n", "not a whole trace"),
        ("", "not a whole trace"),
        ("format_version,step\n1,0\n1", "not a whole trace"),
    ],
)
def test_another_file_is_no_trace(tmp_path, text, message):
    (tmp_path / "trace.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "trace.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["=1+1", "+a", '-$\\frac{$,"盾', "@a\nb"])
def test_a_name_stays_text(line, tmp_path, name):
    def policy(observation):
        return [-1.0]

    policy.__name__ = name
    with matplotlib.rc_context({"text.usetex": True}):
        files = evaluate(line, policy, starts=[0.5], out=tmp_path).files
    with files["trace"].open(newline="", encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert (row["policy"], row["action.u"]) == (f"'{name}", "-1.0")
    assert read_trace(files["trace"])["policy"][0] == name
    assert unsafe_share(Image.open(files["picture"])) > 0.02


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("config", "options"),
    [
        ("navigation", {"policy": "adversarial", "steps": 5, "gif": True}),
        ("polynomial", {"policy": "zero", "shielded": False}),
        ("linear", {"policy": "zero", "starts": [0, 0], "steps": 1}),
    ],
)
def test_many_states_a_blow_up_and_a_standstill_are_drawn(tmp_path, config, options):
    files = evaluate(config, episodes=2, out=tmp_path, trace=False, **options).files
    assert unsafe_share(Image.open(files["picture"])) > 0.005
    assert sorted(tmp_path.iterdir()) == sorted(files.values()) and "trace" not in files


def test_where_the_unsafe_set_moves_only_what_stays_unsafe_is_shaded(line, tmp_path):
    line["system"] |= {"states": ["x", "wall"], "dynamics": ["u", 1]}
    line["shield"]["barriers"] = ["wall - x"]
    # x rises from 0 to 0.5, which the wall has passed by then. At the nearest instant, the first, it stands at 0.01.
    files = evaluate(line, lambda x: [0.5], starts=[0, 0.01], plane=["x"], out=tmp_path).files
    pixels = np.asarray(Image.open(files["picture"]).convert("RGB")).astype(int)
    pixels = pixels[: int(0.9 * len(pixels)), : pixels.shape[1] // 2]  # The plane, without the legend.
    shaded, path = (
        np.nonzero((pixels == ImageColor.getrgb(colour)).all(axis=2))[0] for colour in (UNSAFE, COLOURS[True])
    )
    assert shaded.size > 1000 and shaded.max() < path.min()  # Rows count from the top.


def test_the_plane_is_the_one_that_the_barriers_live_in(line):
    line["system"] |= {"states": ["wall", "v", "w", "x", "y"], "dynamics": [0, "u", "u", "v", "w"]}
    line["shield"]["barriers"] = ["wall - x - y"]
    shield = Shield.from_config(line)
    assert chosen_plane(shield.system, shield.barriers, None) == [3, 4]
    assert chosen_plane(shield.system, shield.barriers, ["x", "v"]) == [3, 1]


@pytest.mark.parametrize("name", ["report.json", "trace.csv", "trajectories.png", "episodes.gif"])
def test_nothing_is_overwritten_or_played(line, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="never overwritten"):
        evaluate(line, lambda x: pytest.fail("it played"), out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("trace", [True, False])
def test_a_folder_that_cannot_be_written_is_refused_before_playing(line, tmp_path, trace):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        evaluate(line, lambda x: pytest.fail("it played"), out=tmp_path / "file", trace=trace)


def test_a_failed_evaluation_leaves_no_half_trace(line, tmp_path):
    actions = iter([[0.0]] * 15)
    with pytest.raises(InputError, match="episode 1, step 5"):
        evaluate(line, lambda x: next(actions), out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("goal", "distance"), [(None, None), (0, 0.5), (-1, 1.5)])
def test_the_origin_is_no_goal_under_a_reward_of_the_users_own(line, tmp_path, goal, distance):
    line["env"]["reward"] = "x"
    line["shield"] |= {} if goal is None else {"goal": goal}
    result = evaluate(line, "zero", starts=[0.5], out=tmp_path)
    assert result.mean_final_distance == distance
    assert any("goal" in row[0] for row in result.table()[1]) == (goal is not None)
    colours = {colour for _, colour in Image.open(result.files["picture"]).convert("RGB").getcolors(2**24)}
    assert (ImageColor.getrgb(GOAL) in colours) == (goal is not None)
    env = make(line, render_mode="rgb_array")
    env.reset(options={"state": [0.5]})
    assert (env.render() == rendering.GOAL).all(axis=2).any() == (goal is not None)


@pytest.mark.parametrize(("steps", "whole"), [(30, True), (300, False)])
def test_an_unshielded_path_is_drawn_whole_unless_it_runs_far(line, tmp_path, monkeypatch, steps, whole):
    scenes = []
    monkeypatch.setattr("safe_shield.agents.evaluation.plots.picture", lambda scene: scenes.append(scene) or b"")
    evaluate(line, lambda x: [1.0], starts=[-0.5], steps=steps, compare=True, out=tmp_path)
    assert (scenes[0].high[1] >= -0.5 + 0.1 * steps) == whole
