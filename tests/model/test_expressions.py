"""The formula parser: spellings, precedence, messages, and random formulas against an independent evaluator."""

import math
import pickle
import random
from fractions import Fraction

import pytest
import sympy
from model import formulas

from safe_shield.errors import InputError
from safe_shield.model import ControlAffineSystem
from safe_shield.model.formulas.kinks import Max, Min

SYSTEM = ControlAffineSystem(formulas.NAMES, ["u"], ["u"] * 3)
x, y, theta = SYSTEM.state_symbols
HALF = sympy.Rational(1, 2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2", x**2),
        ("x**2", x**2),
        ("x²", x**2),
        ("-x²", -(x**2)),
        ("-x^2", -(x**2)),
        ("x^-2", x**-2),
        ("x^-2*y", y / x**2),
        ("x⁻¹", 1 / x),
        ("x¹²", x**12),
        ("sin(x)²", sympy.sin(x) ** 2),
        ("2^3^2", 512),
        ("x/2*y", x * y / 2),
        ("x/-y", -x / y),
        ("x - y - 1", x - y - 1),
        ("x - -y", x + y),
        ("2·x − 3×y ÷ θ", 2 * x - 3 * y / theta),
        ("1.5·10⁻³", sympy.Rational(3, 2000)),
        ("1e−3", sympy.Rational(1, 1000)),
        ("0.1 + 0.2", sympy.Rational(3, 10)),
        (".5 + 5. + 007 + 1_000", 1012 + HALF),
        ("\ufeffx\xa0+\u202fy\u200b\r\n", x + y),
        ("（ｘ＋１）＊２", 2 * x + 2),
        ("ϑ", theta),
        ("π*x + PI", sympy.pi * x + sympy.pi),
        ("SIN(x) + Ln(y) + arctan(θ)", sympy.sin(x) + sympy.log(y) + sympy.atan(theta)),
        ("√(x)", sympy.sqrt(x)),
        ("max(0,5)", 5),
        ("max(0,1-x)", Max(0, 1 - x)),
        ("max(x, 0, 5) + min(1.5,2,x)", Max(x, 0, 5) + Min(3 * HALF, 2, x)),
        ("cos(pi/2)*x + sin(pi/6) + sqrt(9/4) + 8^(1/3) + log(1)", 4),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    assert SYSTEM.parse(text) == expected


@pytest.mark.parametrize(
    "text", ["x >= y", "x > y", "x ≥ y", "x ⩾ y", "x => y", "y <= x", "y<x", "y ≤ x", x >= y, y < x]
)
def test_an_inequality_is_positive_where_it_holds(text):
    assert SYSTEM.parse(text, inequality=True) == x - y


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2x", "write 2*x"),
        ("2 x", "write 2*x"),
        ("2(x+1)", "write 2*(…)"),
        ("(x+1)(y+1)", "write )*(…)"),
        ("x(y+1)", "write x*(…)"),
        ("x²y", "write ²*y"),
        ("xy", "write x*y"),
        ("0,5*x", "with a point (0.5)"),
        ("(x - 0,5)^2", "with a point (0.5)"),
        ("sqrt(0,5)", "with a point (0.5)"),
        ("max(x, 0,5)", "with a point (0.5)"),
        ("1 000", "without separators"),
        ("1.2.3", "without separators"),
        ("-1 <= x <= 1", "['-1 <= x', 'x <= 1']"),
        ("x > 0 and y > 0", "as a list"),
        ("(x >= 0)", "without brackets"),
        ("x = 1", "an inequality with >= or <="),
        ("|x|", "abs(x)"),
        ("x[0]", "round brackets"),
        ("np.sin(x)", "without a prefix"),
        ("sin²(x)", "sin(x)^2"),
        ("sin x", "Write sin(x)"),
        ("x²^3", "power of a power"),
        ("30°", "radians"),
        ("e^x", "exp(x)"),
        ("theta", "Did you mean 'θ'?"),
        ("X", "Did you mean 'x'?"),
        ("u", "It is an input"),
        ("sqr(x)", "Did you mean 'sqrt'?"),
        ("sin(x, y)", "sin takes one argument, not 2"),
        ("min(x)", "two or more"),
        ("(x", "still open"),
        ("x)", "closes nothing"),
        ("x +", "at its end"),
        (" ", "empty"),
        ("1/(x - x)", "divides by zero"),
        ("log(0)", "log(0) is not a finite real"),
        ("tan(pi/2)", "not a finite real"),
        ("asin(2)", "asin(2) is not a finite real"),
        ("(-8)^(1/3)", "not a finite real"),
        ("sqrt(-x^2)", "not a finite real"),
        ("(-2)^x", "must be above zero"),
        ("nan", "must be finite"),
        (math.inf, "finite number"),
        (True, "finite number"),
        (None, "finite number"),
        (sympy.oo, "finite number"),
        (sympy.I * x, "not supported"),
        (sympy.floor(x), "floor is not supported"),
        (sympy.Eq(x, 1), "not supported"),
    ],
)
def test_a_refusal_names_the_place_and_the_fix(text, advice):
    with pytest.raises(InputError) as error:
        SYSTEM.parse(text, "barriers[0]", inequality=True)
    assert str(error.value).startswith("barriers[0]: ")
    assert advice in str(error.value)


def test_an_inequality_is_refused_where_a_value_belongs():
    with pytest.raises(InputError, match="whole of a barrier"):
        SYSTEM.parse("x >= 0")


@pytest.mark.parametrize("text", ["open({path!r}, 'w')", "__import__('pathlib').Path({path!r}).touch()"])
def test_python_is_never_run(text, tmp_path):
    with pytest.raises(InputError):
        SYSTEM.parse(text.format(path=str(tmp_path / "touched")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", ["x\x1b[2J", "x\0", "\ud800", "y" * 10_000, "x + " * 1000 + "$"], ids=range(5))
def test_messages_stay_short_and_printable(text):
    with pytest.raises(InputError) as error:
        SYSTEM.parse(text)
    assert str(error.value).isprintable()
    assert len(str(error.value)) < 300


def test_numbers_and_sympy_expressions_are_read_exactly():
    foreign = sympy.Symbol("x")
    assert SYSTEM.parse(0.1) == sympy.Rational(1, 10)
    assert SYSTEM.parse(10**30 + 1) == 10**30 + 1
    assert SYSTEM.parse(Fraction(1, 3)) == sympy.Rational(1, 3)
    assert SYSTEM.parse(0.1 * sympy.sin(foreign) + foreign**2) == sympy.sin(x) / 10 + x**2
    assert SYSTEM.parse(sympy.Poly(foreign**2 + 1)) == x**2 + 1
    assert float(SYSTEM.parse(sympy.E + sympy.sqrt(2))) == pytest.approx(math.e + math.sqrt(2), rel=1e-15)


def test_a_rounded_constant_does_not_pass_for_an_exact_one():
    assert not SYSTEM.parse("sqrt(2)").is_Rational


def test_a_machine_written_polynomial_keeps_every_digit():
    rng = random.Random(0)
    terms = {(i, j): Fraction(rng.getrandbits(200), rng.getrandbits(200)) for i in range(25) for j in range(25)}
    parsed = SYSTEM.parse(" - ".join(["0", *(f"{c}*x^{i}*y^{j}" for (i, j), c in terms.items())]))
    assert parsed.as_coefficients_dict() == {x**i * y**j: -sympy.Rational(c) for (i, j), c in terms.items()}


@pytest.mark.parametrize("seed", range(3))
def test_random_formulas_agree_with_an_independent_evaluator_in_any_spelling(seed):
    rng, compared = random.Random(seed), 0
    for _ in range(70):
        tree, point = formulas.tree(rng, 4), [rng.uniform(-1, 2) for _ in range(3)]
        try:
            expected = float(formulas.value(tree, point))
        except formulas.Undefined:
            continue
        parsed = SYSTEM.parse(formulas.text(tree))
        assert SYSTEM.parse(formulas.text(tree, rng)) == parsed
        at = {symbol: sympy.Float(number, 30) for symbol, number in zip(SYSTEM.state_symbols, point, strict=True)}
        for copy in (parsed, SYSTEM.parse(str(parsed)), SYSTEM.parse(parsed), pickle.loads(pickle.dumps(parsed))):
            assert float(copy.xreplace(at)) == pytest.approx(expected, rel=1e-8, abs=1e-10), formulas.text(tree)
        compared += 1
    assert compared > 30


def test_random_keystrokes_are_read_or_refused():
    rng, read = random.Random(0), 0
    keys = [*"+-*/^(),.<=²⁻·−≥ _e|√'\0½", "x", "y", "pi", "0", "9", "999", "1e308", "sin(", "max(", "log(", ")"]
    for _ in range(4000):
        try:
            parsed = SYSTEM.parse("".join(rng.choices(keys, k=rng.randint(1, 7))), inequality=True)
        except InputError as error:
            assert str(error).startswith("expression: ")
        else:
            assert parsed.free_symbols <= {x, y}
            read += 1
    assert read > 100
