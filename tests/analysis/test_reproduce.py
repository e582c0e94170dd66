import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from benchmarks.analysis.baselines import solve_baseline
from benchmarks.qp.reference import linear_rows, solve_rows
from safe_shield.analysis.paper.claims import _trajectories
from safe_shield.analysis.paper.experiments import Experiments
from safe_shield.cli import main

FIXTURE = Path(__file__).parents[1] / "fixtures" / "reproduction-v1.json"


@pytest.fixture(scope="module")
def runs():
    return Experiments(seed=0)


def test_the_command_judges_each_claim_and_draws_five_figures(tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    with contextlib.redirect_stdout(io.StringIO()) as out, pytest.raises(SystemExit) as stop:
        main(["reproduce", "--out", str(tmp_path)])
    report, saved = (json.loads(path.read_text()) for path in (tmp_path / "reproduction.json", FIXTURE))
    assert stop.value.code == 0 and saved["format_version"] == 1 and saved.keys() <= report.keys()
    assert all(Image.open(tmp_path / f"figure-{number}.png").width > 600 for number in range(1, 6))
    assert all(claim["measured"] in out.getvalue() for claim in report["claims"])

    found = {claim["claim"]: claim for claim in report["claims"]}
    assert found["the printed formula solves the QP"]["verdict"] == "not held"
    assert f"length {4 * np.pi:.4g}" in found["the theorem lists all of them"]["measured"]
    assert found["ames comes to rest away from the origin"]["value"] == pytest.approx(200**-0.5, rel=1e-4)
    assert {claim["claim"] for claim in saved["claims"]} <= found.keys()
    verdicts = [found[f"jankovic has interior equilibria, at κ = 1 and m = {m}"]["verdict"] for m in (100, 10, 1)]
    assert verdicts == ["not held", "held", "held"]
    assert found["V = xᵀx is no CLF"]["value"] == pytest.approx(40)
    assert "4 of 4 stop at (0, 6)" in found["from the top start all four stop on the edge"]["measured"]
    for name in ("relaxed", "tan", "mestres"):
        assert found[f"{name} reaches the origin from all starts but the top"]["value"] < 1e-3

    # Near the origin u = −1.5x, 0, −2x or −200x, and ẋ = x + u.
    rates = {"relaxed": -0.5, "ames": 1, "jankovic": -0.5, "tan": -1, "cortez": -1, "mestres": -199}
    assert {name: report["table"][name][0]["value"] for name in rates} == pytest.approx(rates, rel=1e-4)
    assert [len(row) for row in report["table"].values()] == [6] * 7
    assert [[each["states"] for each in samples] for samples in report["effort"].values()] == [[100, 10_000]] * 6


@pytest.mark.parametrize("method", ["ames", "jankovic", "tan", "cortez", "mestres", "schneeberger"])
def test_the_log_ratios_are_those_of_qpsolvers(runs, method):
    expected = []
    for x in runs.states[:100]:
        nominal = -2 * x if method in ("tan", "cortez") else 0 * x
        other, ours = solve_baseline(method, linear_rows(x), x, nominal, np.inf, {}), solve_rows(linear_rows(x), 0 * x)
        expected.append(np.log(other @ other / (ours[:2] @ ours[:2])))
    assert runs.effort(method, 100).ratios == pytest.approx(expected, abs=1e-7)


def test_a_verdict_follows_the_measurement(runs, monkeypatch):
    monkeypatch.setitem(runs.linear, "tan", runs.variant("tan"))  # Without its stabiliser it is Ames's filter.
    verdicts = {claim.claim: claim.verdict for claim in _trajectories(runs)}
    assert verdicts["tan reaches the origin from all starts but the top"] == "not held"


@pytest.mark.parametrize("weight", [100, 10, 1])
def test_at_kappa_1_jankovic_scales_the_linear_benchmark_without_stopping_it(runs, weight):
    # Where the barrier's row is slack, u = −1.5x·m/(m + 1), and ẋ = x + u is 0 away from the origin only for m = 2.
    case = runs.variant("jankovic", m=weight, kappa=1)
    assert case.of_kind("interior") == []
    assert case.of_kind("goal")[0].eigenvalues.real == pytest.approx([1 - 1.5 * weight / (weight + 1)] * 2, rel=1e-4)


@pytest.mark.parametrize("weight", [10, 1])
def test_jankovic_rests_inside_the_polynomial_safe_set_at_kappa_1_and_not_at_the_default(runs, weight):
    assert runs.polynomial_variant("jankovic", m=weight).of_kind("interior") == []
    case = runs.polynomial_variant("jankovic", m=weight, kappa=1)
    form = np.array([[0.478684, 0.506588], [0.506588, 1]])  # The bundled V is xᵀ·form·x.
    assert case.of_kind("interior")
    for item in case.of_kind("interior"):
        x1, x2 = item.state
        value, slope = item.state @ form @ item.state, 2 * form @ item.state
        # The paper's system, under the QP's answer with only V's row active, and with γ = V.
        drift = np.array([x2, x1 + x1**3 / 3 + x2])
        gains = np.array([0.2 * x1**2 + 0.2 * x2 + 1, -0.2 * x2**2 + 0.2 * x1 + 4])
        row = slope * gains
        action = -weight / (weight + 1) * (slope @ drift + value) * row / (row @ row)
        assert drift + gains * action == pytest.approx([0, 0], abs=1e-6)
        assert x1**2 + (x2 - 1) ** 2 > 0.25 and x1**2 + x2**2 < 100


def test_a_folder_with_a_figure_in_it_is_refused(cli, tmp_path):
    (tmp_path / "figure-3.png").write_text("mine")
    code, _, errors = cli("reproduce", "--out", tmp_path)
    assert code == 2 and "figure-3.png already exists" in errors
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
