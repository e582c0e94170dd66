"""Configs as people save and type them give the same result as clean ones, or a message with the fix."""

import codecs
import copy
import random
import re
import tomllib
from pathlib import Path
from typing import Literal

import gymnasium as gym
import numpy as np
import pydantic
import pytest

from safe_shield.config import schema
from safe_shield.config.schema import Formula, Table, bundled_configs, dump_config, load_config, parse_table
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.config import LookaheadTable
from safe_shield.filters.reachability.config import ReachabilityTable

SAMPLE = Path(__file__).parents[1] / "fixtures" / "config-v1.toml"
CLEAN = """\
[system]
states = ["p", "v"]
inputs = ["u"]
dynamics = ["v", "2*u - k*p^2"]
input_low = -1
integrator = "semi-implicit"

[system.parameters]
k = 0.5

[shield]
barriers = ["1 - p"]
p = 100

[env]
max_episode_steps = 200

[wrapper]
safe_reset = true
"""
EXPECTED = ([3, -2], [[0], [2]], [-1], "semi-implicit", [[-1]], 100, 200, True)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Return a function from a file's content to everything that it means, at the state (2, 3)."""
    monkeypatch.chdir(tmp_path)

    def meaning(content):
        Path("cart.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        config = load_config("cart.toml")
        system = config.build_system()
        with config.located("shield"):
            barriers = system.parse_list(config.shield.barriers, "barriers", inequality=True)
        arrays = [system.f([2, 3]), system.g([2, 3]), system.input_low]
        settings = config.shield.p, config.env.max_episode_steps, config.wrapper.safe_reset
        return (
            *(a.tolist() for a in arrays),
            system.integrator,
            system.evaluator(barriers)([[2, 3]]).tolist(),
            *settings,
        )

    return meaning


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends_do_not_matter(read, encoding, ending):
    text = "# Größe in µm\n" + changed("2*u - k*p^2", "2×u – höhe·p²").replace("k =", "höhe =")
    assert read(text.replace("\n", ending).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(("comment", "encoding"), [("тележка", "cp1251"), ("γωνία", "cp1253"), ("台車の表", "cp932")])
def test_comments_may_be_in_any_code_page(read, comment, encoding):
    assert read(f"# {comment}\n{CLEAN}".encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[system]", "[System]"),
        ("[system.parameters]", "[System.PARAMETERS]"),
        ("input_low", "Input-Low"),
        ("semi-implicit", " Semi_Implicit"),
        ('["u"]', '"u"'),
        ('["1 - p"]', '"p ≤ 1"'),
        ("p = 100", "P = [100]"),
        ("p = 100", 'p = "100"'),
        ("p = 100", 'p = "10^2"'),
        ("= 200", "= 2e2"),
        ("= -1", "= −1"),
        ("= -1", '= "−1"'),
        ("= -1", "= { u = -1 }"),
        ("true", "True"),
        ("true", '"yes"'),
        ('["p", "v"]', "[“p”, ‘v’]"),
        ('"semi-implicit"', "„semi-implicit“  # it’s “fine”"),
        (" = ", "\xa0=\u2009"),
        ("[shield]", "\ufeff[shield]"),
        ("k", "λ"),
        ('"2*u - k*p^2"', '"""2*u\n  - k*p**2"""'),
        (CLEAN, f"```toml\n{CLEAN}```\n"),
        (CLEAN, CLEAN + "\x1a"),
    ],
    ids=lambda text: text[:20],
)
def test_ways_of_typing_do_not_matter(read, old, new):
    assert read(changed(old, new)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (changed('"1 - p"', '"1 - vel"'), "shield.barriers[0]: unknown name 'vel'. The states are p, v."),
        (changed("barriers", "barrier"), "shield.barrier: unknown key. Did you mean 'barriers'?"),
        (changed("[shield]", "[sheild]"), "sheild: unknown key. Did you mean 'shield'?"),
        (changed("p = 100", "dt = 0.1"), "shield.dt: unknown key. It belongs under [env] or [wrapper]."),
        (changed("p = 100", "format_version = 1"), "It belongs at the top level"),
        (changed("p = 100", "p = 100\nP = 1"), "shield.p: given twice, as 'p' and 'P'"),
        (changed("p = 100", "p = 100\np = 1"), "Give each key and each table once"),
        (changed("k = 0.5", "k = 0.5\ninput_high = 1"), "system.parameters.input_high: no formula uses"),
        (changed('inputs = ["u"]', ""), "system.inputs: missing. Add inputs = … under [system]."),
        (changed("0.5", "0,5"), "line 9: 'k = 0,5' is not valid TOML"),
        (changed("0.5", "0,5"), "Write a decimal with a point"),
        (changed("0.5", '"0,5"'), "system.parameters.k: cannot read '0,5'"),
        (changed("0.5", ".5"), "a digit on each side"),
        (changed("0.5", "1/2"), "in straight double quotes"),
        (changed("= -1", "= [-0,5]"), "system.input_low: give one number, or one for each of u; got [0.0, 5.0]. Write"),
        (changed("100", '"1,000"'), "shield.p: cannot read '1,000'"),
        (changed("100", "true"), "shield.p: expected a number, not true."),
        (changed("100", "nan"), "shield.p: expected a number, not nan."),
        (changed("100", '""'), "shield.p: expected a number, not ''."),
        (changed("100", "1979-05-27"), "shield.p: expected a number"),
        (changed("100", "0x" + "f" * 3900), "shield.p: a number in it"),
        (changed("= -1", "= [true]"), "system.input_low[0]: expected a number, not true."),
        (changed("0.5", "inf"), "system.parameters.k: expected a formula or a finite number"),
        (changed("0.5", "false"), "system.parameters.k: expected a number or text in quotes, not false."),
        (changed("200", "2.5"), "env.max_episode_steps: expected a whole number, not 2.5."),
        (changed("true", "2"), "wrapper.safe_reset: expected true or false, not 2."),
        (changed('"semi-implicit"', "euler"), "in straight double quotes"),
        (changed("p = 100", "p: 100"), "Write key = value"),
        (changed('"p", "v"', '"p" "v"'), "missing comma"),
        (changed("[shield]", "[[shield]]"), "shield: expected a table"),
        (changed("p = 100", '"\\u001b[2J" = 1'), "shield.'\\x1b[2J': unknown key"),
        ("format_version = 2\n[future]\n" + CLEAN, "format_version: this release reads format 1, not 2. Upgrade"),
        ("format_version = 0\n" + CLEAN, "Write format_version = 1"),
        (changed("k", "θ").encode("cp1253"), "line 4: the file is not UTF-8"),
        (changed('"1 - p"', '"1 - 骋将"').encode("gbk"), "the file is not UTF-8"),
        (CLEAN + 'on_infeasible = "rise"', "wrapper.on_infeasible: unknown choice 'rise'. Did you mean 'raise'?"),
        (CLEAN + "dt = 0", "wrapper.dt must be a finite number > 0"),
        (CLEAN + "correction_penalty = -inf", "wrapper.correction_penalty must be a finite number ≥ 0"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        (b"PK\x03\x04\x00\x00\x08", "not a text file"),
        (codecs.BOM_UTF8, "the file is empty"),
    ],
    ids=lambda text: ascii(text[-25:]),
)
def test_a_refusal_names_the_file_the_key_and_the_fix(read, content, message):
    with pytest.raises(InputError) as error:
        read(content)
    assert str(error.value).startswith("cart.toml: ")
    assert message in str(error.value)


def test_strings_and_users_own_keys_are_left_as_they_are(tmp_path):
    extra = """[env.kwargs]\nTrue = "True “a” − #1"\nG = 'a\xa0b'\ng = '''\n```\n[.'''\n"""
    (path := tmp_path / "cart.toml").write_text(CLEAN + extra, encoding="utf-8")
    assert load_config(path).env.kwargs == tomllib.loads(extra)["env"]["kwargs"]


def test_the_sample_of_format_1_opens_and_survives_a_round_trip():
    config = load_config(SAMPLE)
    assert config.arguments() == tomllib.loads(SAMPLE.read_text()) | {"design": {}, "train": {}}
    assert config.build_system().f([0, 4]).tolist() == [4, -1]
    assert load_config(tomllib.loads(dump_config(config))).arguments() == config.arguments()


def test_a_dictionary_is_checked_like_a_file_and_left_untouched():
    tables = {
        "System": {"states": ("x",), "inputs": "u", "dynamics": "u", "input_low": np.array([-1]), "integrator": None}
    }
    before = copy.deepcopy(tables)
    assert load_config(tables).build_system().input_low.tolist() == [-1]
    assert tables == before
    for extra, message in [
        ({"format_version": 2, "future": 1}, "Upgrade"),
        ({"shield": {"barriers": "x", "p": np.True_}}, "shield.p: expected a number"),
        ({"wrapper": {3: 4}}, "wrapper.3: unknown key"),
    ]:
        with pytest.raises(InputError, match=f"^config: .*{message}"):
            load_config(tables | extra)


def test_configs_are_found_by_name_or_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cart.toml").write_text(CLEAN)
    assert load_config("Linear").path == bundled_configs()["linear"]
    for name, message in [("liner", "'linear'"), ("cart", "'cart.toml'"), (".", "Give a TOML"), ("a\0", "Give a TOML")]:
        with pytest.raises(InputError, match=message):
            load_config(name)
    with pytest.raises(InputError, match="expected a bundled name"):
        load_config(None)


class Training(Table):
    algorithm: Literal["PPO", "SAC"] = "PPO"
    steps: int = pydantic.Field(default=1, gt=0)
    layers: list[int] | None = None
    region: list[Formula] | None = None
    gamma: float | None = None


def test_other_tables_get_the_same_tolerance_and_checks():
    data = {"Algorithm": "sac", "STEPS": 1e6, "layers": 64, "region": "x", "γ": "0.9"}
    expected = {"algorithm": "SAC", "steps": 10**6, "layers": [64], "region": ["x"], "gamma": 0.9}
    assert parse_table(Training, data, "train", "a.toml").arguments() == expected
    for data, message in [
        ({"step": 1}, "Did you mean 'steps'"),
        ({"steps": 0}, "than 0"),
        ({"algorithm": 1}, "PPO, SAC"),
    ]:
        with pytest.raises(InputError, match=rf"a\.toml: train\.\w+: .*{message}"):
            parse_table(Training, data, "train", "a.toml")


def test_damaged_files_are_read_or_refused(tmp_path):
    rng, path, opened = random.Random(0), tmp_path / "cart.toml", 0
    pieces = [*(sign.encode() for sign in "[]{}=,.\"'#\n\r\\“’−\xa0θ\0\x1b 09"), b"\xff", b'"""', b"nan", b"[]"]
    for _ in range(300):
        content, at = bytearray(CLEAN.encode()), rng.randrange(len(CLEAN))
        content[at : at + rng.randrange(3)] = rng.choice(pieces)
        path.write_bytes(content)
        try:
            load_config(path).build_system()
            opened += 1
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
            assert str(error).isprintable()
    assert 5 < opened < 150


@pytest.mark.parametrize("table", ["system", "shield", "env", "wrapper"])
def test_the_reference_lists_every_key_and_no_other(table):
    page = (Path(__file__).parents[2] / "docs" / "config.md").read_text(encoding="utf-8")
    section = page.partition(f"\n## [{table}]\n")[2].partition("\n## ")[0]
    rows = [row for block in section.split("\n\n") if block.startswith("| Key |") for row in block.splitlines()]
    listed = {key for row in rows for key in re.findall(r"`(\w+)`", row.split("|")[1])}
    models = [getattr(schema, f"{table.title()}Table"), *[LookaheadTable, ReachabilityTable] * (table == "shield")]
    assert listed == {key for model in models for key in model.model_fields}


def test_a_written_config_has_short_lists_on_one_line_and_reads_back():
    tables = {"shield": {"kind": "own", "short": ["a,", "]\n"], "long": ["x" * 60] * 2, "rows": [[1, 2], [3]]}}
    text = dump_config(tables)
    assert 'short = ["a,", "]\\n"]\n' in text and "long = [\n" in text
    assert tomllib.loads(text)["shield"] == tables["shield"]


def test_an_environment_in_place_of_a_config_is_told_how_to_get_into_one():
    with pytest.raises(InputError, match=r"not an environment. Register it .* under \[env\]"):
        load_config(gym.make("Pendulum-v1"))
