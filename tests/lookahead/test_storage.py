"""A saved shield is data: it comes back whole, and a damaged or misplaced one is refused."""

import json
from pathlib import Path

import gymnasium as gym
import pytest
from lookahead.carts import Cart, braking_shield, run

from safe_shield import InputError, LookaheadShield, ShieldWarning, ShieldWrapper
from safe_shield.filters import load_filter

SAMPLE = Path(__file__).parents[1] / "fixtures/lookahead-v1.json"


def test_version_1_opens_keeps_the_pole_up_and_is_written_back_the_same(tmp_path):
    shield = LookaheadShield.load(SAMPLE)
    env = ShieldWrapper(gym.make("CartPole-v1"), shield)
    env.reset(seed=0)
    assert not any(env.step(1)[2] for _ in range(200))
    assert json.loads(shield.save(tmp_path / "again.json").read_text()) == json.loads(SAMPLE.read_text())


@pytest.mark.parametrize("changes", [{}, {"backup": -1, "home": None, "tries": 4}, {"backup": [-1.0], "noise": 2}])
def test_a_written_shield_acts_the_same_when_read_back(changes, tmp_path):
    shield, actions = braking_shield(**changes), []
    for each in (shield, LookaheadShield.load(shield.save(tmp_path / "cart.json"))):
        env = ShieldWrapper(Cart(continuous=True), each)
        env.reset()
        actions.append([report["action"][0] for report in run(env, [1.0], 12)])
    assert actions[0] == actions[1] and min(actions[0]) < 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_another_layout_or_encoding_does_no_harm(encoding, tmp_path):
    text = json.dumps(json.loads(SAMPLE.read_text()), indent=4, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "saved.json").write_bytes(text.encode(encoding))
    config = tmp_path / "pole.toml"
    config.write_text('[shield]\nkind = "lookahead"\nfile = "saved.json"\n')
    for shield in (LookaheadShield.load(tmp_path / "saved.json"), load_filter(config)):
        assert shield.backup.gains.tolist() == json.loads(text)["backup"]["gains"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not JSON"),
        (lambda text: "", "not JSON"),
        (lambda text: "[1]", "not a saved LookaheadShield"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade safe-shield"),
        (lambda text: text.replace('"avoid_termination": true', '"avoid_termination": false'), "checksum"),
        (lambda text: text.replace('"centre": [', '"centre": [0, '), "checksum"),
    ],
)
def test_damage_is_named(damage, message, tmp_path):
    (path := tmp_path / "pole.json").write_text(damage(SAMPLE.read_text()))
    with pytest.raises(InputError, match=f"pole.json: .*{message}"):
        LookaheadShield.load(path)


def test_another_environment_is_refused_and_other_settings_are_noted():
    shield = LookaheadShield.load(SAMPLE)
    with pytest.raises(InputError, match="learned for CartPole-v1, and is given InvertedPendulum-v5"):
        ShieldWrapper(gym.make("InvertedPendulum-v5"), shield)
    with pytest.raises(InputError, match="learned for another environment"):
        ShieldWrapper(gym.make("MountainCar-v0"), shield.replace(origin=None))
    with pytest.warns(ShieldWarning, match="sutton_barto_reward=True"):
        ShieldWrapper(gym.make("CartPole-v1", sutton_barto_reward=True), shield)


def test_code_is_not_saved_and_nothing_is_overwritten(tmp_path):
    path = tmp_path / "cart.json"
    with pytest.raises(InputError, match="backup is code"):
        braking_shield(backup=lambda observation: -observation[1:]).save(path)
    assert not path.exists()
    braking_shield().save(path)
    with pytest.raises(InputError, match="already exists"):
        braking_shield(horizon=7).save(path)
    assert LookaheadShield.load(path).horizon == 30
    assert LookaheadShield.load(braking_shield(horizon=7).save(path, overwrite=True)).horizon == 7
