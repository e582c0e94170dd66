"""Compiled values, gradients and interval bounds against mpmath."""

import ctypes
import math
import pickle
import random

import mpmath
import numpy as np
import pytest
from model import formulas

from safe_shield import Shield
from safe_shield.errors import InputError
from safe_shield.model import ControlAffineSystem
from safe_shield.model.codegen.compiled import compile_function
from safe_shield.model.formulas.kinks import gradient, with_breaks

SYSTEM = ControlAffineSystem(formulas.NAMES, ["u"], ["u"] * 3)
STATES = SYSTEM.state_symbols


def bounds_of(expressions):
    """Return a function from a box, of shape (3, 2), to a (low, high) pair for each expression."""
    address = compile_function([STATES], [expressions], intervals=True)
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(address)

    def bounds(box):
        box, out = np.array(box, dtype=float), np.empty((len(expressions), 2))
        function(box.ctypes.data, out.ctypes.data)
        return out

    return bounds


def with_gradient(text):
    expression = SYSTEM.parse(text)
    return [expression, *with_breaks(expression, gradient(expression, STATES), STATES)]


def defined_cases(seed, count, depth):
    """Return random trees, each with a point at which it is defined."""
    rng, cases = random.Random(seed), []
    while len(cases) < count:
        tree, point = formulas.tree(rng, depth), [rng.uniform(-1, 2) for _ in range(3)]
        try:
            formulas.value(tree, point)
        except formulas.Undefined:
            continue
        cases.append((tree, point))
    return cases


def test_random_formulas_compile_to_their_values():
    cases = defined_cases(0, 200, 4)  # Together they are long enough to be compiled in several pieces.
    values = SYSTEM.evaluator([formulas.text(tree) for tree, _ in cases])([point for _, point in cases])
    for (tree, point), value in zip(cases, values.diagonal(), strict=True):
        assert value == pytest.approx(float(formulas.value(tree, point)), rel=1e-8, abs=1e-10), formulas.text(tree)


def test_gradients_agree_with_finite_differences():
    cases, step = defined_cases(1, 80, 3), mpmath.mpf(2) ** -40
    slopes = SYSTEM.evaluator([slope for tree, _ in cases for slope in with_gradient(formulas.text(tree))[1:]])
    for k, (tree, point) in enumerate(cases):
        for axis, slope in enumerate(slopes(point)[3 * k : 3 * k + 3]):
            with mpmath.workdps(40):
                up, down = ([v + side * step * (i == axis) for i, v in enumerate(point)] for side in (1, -1))
                expected = float((formulas.value(tree, up) - formulas.value(tree, down)) / (2 * step))
            assert slope == pytest.approx(expected, rel=1e-7, abs=1e-9), formulas.text(tree)


def check_enclosure(texts, boxes, rng):
    """Check that bounds hold sampled values, and that bounds on the gradient hold every chord between samples.

    Returns the share of finite bounds, since NaN and infinity would enclose anything.
    """
    groups = [with_gradient(text) for text in texts]
    bounds, values = bounds_of([e for group in groups for e in group]), SYSTEM.evaluator([g[0] for g in groups])
    finite = []
    for box in boxes:
        low, high = np.transpose(box)
        points = low + (high - low) * np.vstack([rng.random((24, 3)), np.zeros(3), np.ones(3)])
        limits, sampled = bounds(box).reshape(-1, 4, 2), values(points)
        moves = np.diff(points, axis=0)
        for text, limit, column in zip(texts, limits, sampled.T, strict=True):
            with np.errstate(all="ignore"):
                slack = 1e-9 * (1 + np.abs(column[np.isfinite(column)]).max(initial=0))
                assert not ((column < limit[0, 0] - slack) | (column > limit[0, 1] + slack)).any(), (text, box)
                assert np.isnan(limit[0]).any() or not np.isnan(column).any(), (text, box)
                if np.isinf(limit[0]).any():  # Across a pole no slope bounds a chord, and the value's bound says so.
                    finite.append(False)
                    continue
                ends, rise = moves[:, :, None] * limit[1:], np.diff(column)
                assert not (rise < ends.min(axis=2).sum(axis=1) - slack).any(), (text, box)
                assert not (rise > ends.max(axis=2).sum(axis=1) + slack).any(), (text, box)
            finite.append(np.isfinite(limit).all())
    return np.mean(finite)


def boxes_around(centres, rng):
    return [
        np.array(centre)[:, None] + width * rng.uniform(0.1, 1, (3, 2)) * [-1, 1]
        for centre in centres
        for width in (1e-3, 0.3, 4)
    ]


def test_bounds_hold_for_every_function_across_kinks_poles_and_cuts():
    texts = [f"{name}(x)" for name in formulas.UNARY] + [f"{name}(y, x)" for name in formulas.BINARY]
    texts += [f"x^{power}" for power in (2, 3, -1, -2, -3, 0.5, 1.5, -0.5, 0.37, "y")]
    texts += ["2^x", "-3*x*y", "x/y", "max(x, y, θ)", "abs(abs(x) - 1)", "x*sign(y)", "sqrt(x^2 + y^2)", "pi*x"]
    texts += ["tan(log(2 + x))", "tan(x^-0.5)", "atan(tan(x))", "atan2(x - 0.5, 0.2 - x)", "atan(1/x)", "-sign(x)"]
    special = (0, 1, -1, 0.5, math.pi / 2, -math.pi / 2, math.pi, 3 * math.pi / 2, -7)
    rng = np.random.default_rng(0)
    centres = [(a, b, 0) for a in special for b in (0, a, 2)]
    assert check_enclosure(texts, boxes_around(centres, rng), rng) > 0.6


@pytest.mark.parametrize(
    ("text", "low", "high"),
    [
        ("tan(x^2)^0.37", -2.6, -2),  # C's pow(-inf, 0.37) is +inf.
        ("(1/x)^-0.37", -1, 1),
        ("atan(1/log(x^2 - 1))", -3, 3),
        ("atan2(sqrt(x^2 - 1), -1)", -3, 3),
        ("atan2(y, -sqrt(x^2 - 1))", -3, 3),
    ],
)
def test_a_pole_or_a_cut_does_not_hide_where_a_formula_is_undefined(text, low, high):
    assert np.isnan(bounds_of(with_gradient(text)[:1])([[low, high], [-1, 1], [0, 0]])).any()


def test_a_rounded_even_exponent_and_a_negative_zero_give_no_false_bound():
    bounds = bounds_of([SYSTEM.parse(text) for text in ("x^(2*sqrt(2)/sqrt(2))", "(-y)^-0.5")])
    square, root = bounds([[-1, 2], [-1, 0], [0, 0]])
    assert not square[0] > 0 and root.tolist() == [1, math.inf]


def test_the_shield_does_not_step_across_a_pole_to_where_its_barrier_is_undefined():
    shield = Shield(ControlAffineSystem(["x"], ["u"], ["u"]), ["tan(x^2)^0.37"])
    result = shield.filter([-2.0], [-3.0], dt=0.2)
    assert result.intervened and math.pi <= (-2 + 0.2 * result.action[0]) ** 2 < 1.5 * math.pi


def test_bounds_hold_for_random_formulas():
    rng = np.random.default_rng(1)
    texts = [formulas.text(tree) for tree, _ in defined_cases(2, 50, 3)]
    assert check_enclosure(texts, boxes_around(rng.uniform(-1, 2, (8, 3)), rng), rng) > 0.5


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("x^2", (-1, 2), (0, 4)),
        ("sin(x)", (1, 2), (math.sin(1), 1)),
        ("cos(x)", (3, 4), (-1, math.cos(4))),
        ("cosh(x)", (-1, 2), (1, math.cosh(2))),
        ("1/x", (-1, 2), (-math.inf, math.inf)),
        ("tan(x)", (1, 2), (-math.inf, math.inf)),
        ("atan2(x, -1)", (-0.1, 0.1), (-math.pi, math.pi)),
    ],
)
def test_bounds_of_one_function_are_tight(text, x, expected):
    assert bounds_of([SYSTEM.parse(text)])([x, (0, 0), (0, 0)])[0] == pytest.approx(expected)


def test_a_nan_stays_visible_through_every_kink():
    texts = ["min(sqrt(x), 1)", "max(1, log(x))", "abs(sqrt(x))", "sign(sqrt(x))", "atan2(sqrt(x), 1)", "x^0.37"]
    assert np.isnan(SYSTEM.evaluator(texts)([-1, 0, 0])).all()


def test_an_evaluator_takes_batches_and_pickles():
    evaluator = pickle.loads(pickle.dumps(SYSTEM.evaluator(["x + 2*y", "θ"])))
    assert evaluator([1, 2, 3]).tolist() == [5, 3]
    assert evaluator(np.arange(6, dtype=np.float32).reshape(3, 2).T).tolist() == [[4, 4], [7, 5]]
    assert evaluator(np.empty((0, 3))).shape == (0, 2)
    with pytest.raises(InputError, match=r"shape \(2,\)"):
        evaluator([1, 2])


def test_names_do_not_enter_the_generated_code():
    plain, awkward = ControlAffineSystem("x", "u", "x^2 + u"), ControlAffineSystem("ret", "θ", "ret^2 + θ")
    assert awkward.dynamics.addresses() == plain.dynamics.addresses()
