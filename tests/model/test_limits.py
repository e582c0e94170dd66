"""Past a limit, input is refused with the limit's name; at it, input works. benchmarks/ has the times."""

import math
import pickle

import pytest
import sympy

from safe_shield.config.schema import load_config
from safe_shield.core import limits
from safe_shield.core.names import canonical
from safe_shield.errors import InputError
from safe_shield.model import ControlAffineSystem
from safe_shield.model.formulas import expressions
from safe_shield.model.formulas.kinks import gradient

SYSTEM = ControlAffineSystem(["x", "y"], ["u"], ["u", "u"])
x, y = SYSTEM.state_symbols
FORMULAS = {
    "tower": ("9^9^9^9", "exponent"),
    "raised": ("x" + "⁹" * 9, "exponent"),
    "power of a power": ("(x^1000)^1000", "exponent"),
    "product of powers": ("x^1000*x", "exponent"),
    "growing number": ("((9^999)^999)^999", "4,000 digits"),
    "growing coefficient": ("(9^999*x)^999", "4,000 digits"),
    "long product of numbers": ("*".join(["9^999"] * 5000), "4,000 digits"),
    "long sum of fractions": ("+".join(f"x/(10^999 + {k})" for k in range(100)), "4,000 digits"),
    "long number": ("9" * 10**6, "4,000 digits"),
    "scientific": ("1e999999999", "4,000 digits"),
    "overflow": ("1e309*x", "double precision"),
    "underflow": ("1e-400*x", "double precision"),
    "exponentials": ("sin(exp(exp(exp(100))))", "double precision"),
    "exponential of a logarithm": ("exp(1e9*log(9*x))*y", "double precision|exponent"),
    "merged exponent": ("(9^x)^(1e100/x)", "double precision"),
    "root of a long power": ("((cosh(y)^200)^-y)^1e-9", "500 terms"),
    "brackets": ("(" * 10_000 + "x" + ")" * 10_000, "nested"),
    "calls": ("sin(" * 51 + "x" + ")" * 51, "nested"),
    "powers": ("x^" * 10_000 + "x", "nested"),
    "length": ("x+" * 50_000 + "x", "100,000"),
    "factors": ("*".join(f"(x+{k})" for k in range(201)), "factors"),
    "arguments": (f"min({', '.join(f'x+{k}' for k in range(201))})", "arguments"),
}


@pytest.mark.parametrize("case", FORMULAS)
def test_a_formula_past_a_limit_is_refused(case):
    text, limit = FORMULAS[case]
    with pytest.raises(InputError, match=limit):
        SYSTEM.parse(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("24^0.423456789", 24**0.423456789),
        ("(2.4*x)^0.423456789", 1.2**0.423456789),
        ("2^1e-300", 1.0),
        ("sqrt((10^999 + 1)/10^998)", math.sqrt(10)),
        ("0.999^1000", 0.999**1000),
        ("-" * 5001 + "x", -0.5),
        ("+".join(["x"] * 5000), 2500),
    ],
    ids=range(7),
)
def test_what_would_stall_sympy_or_python_has_its_value(text, expected):
    assert SYSTEM.evaluator(text)([0.5, 0])[0] == pytest.approx(expected, rel=1e-13)


def test_the_deepest_formula_can_be_differentiated_compiled_and_pickled():
    parsed = SYSTEM.parse("sin(" * limits.MAX_DEPTH + "x" + ")" * limits.MAX_DEPTH)
    value, slope = 0.5, 1.0
    for _ in range(limits.MAX_DEPTH):
        value, slope = math.sin(value), slope * math.cos(value)
    evaluator = pickle.loads(pickle.dumps(SYSTEM.evaluator([parsed, *gradient(parsed, [x])])))
    assert evaluator([0.5, 0]) == pytest.approx([value, slope])


@pytest.mark.parametrize(
    ("step", "limit"),
    [("sin({0}) + cos({0})", "written out"), ("{0}^2", "exponent"), ("sin({0})", "nested"), ("{0}*9^999/7^999", "")],
)
def test_parameters_cannot_grow_without_bound(step, limit):
    parameters = {"a0": "x"} | {f"a{k + 1}": step.format(f"a{k}") for k in range(100)}
    with pytest.raises(InputError, match=rf"parameters\.a\d+: .*(?=.*limit).*{limit}"):
        ControlAffineSystem("x", "u", "u", parameters=parameters)


def test_many_uses_of_a_large_parameter_count_together():
    system = ControlAffineSystem("x", "u", "u", parameters={"a": "+".join(f"x^{k}" for k in range(300))})
    with pytest.raises(InputError, match="1,000,000"):
        system.parse_list(["a"] * 2000, "barriers")


def test_sympy_expressions_have_the_same_limits():
    shared = deep = x
    for _ in range(20):
        shared = sympy.Add(sympy.sin(shared, evaluate=False), sympy.cos(shared, evaluate=False), evaluate=False)
    for _ in range(60):
        deep = sympy.sin(deep, evaluate=False)
    for value, limit in [(shared, "100,000"), (deep, "nested"), (x**1001, "exponent"), (10**5000, "digits")]:
        with pytest.raises(InputError, match=limit):
            SYSTEM.parse(value)


def test_ten_times_the_parameters_take_ten_times_the_look_ups(monkeypatch):
    calls, counts = [], []
    monkeypatch.setattr(expressions, "canonical", lambda name: calls.append(name) or canonical(name))
    for size in (20, 200):
        chain = {"a0": 0} | {f"a{k + 1}": f"ａ{k} + 1" for k in range(size)}  # A look-alike of each name.
        assert ControlAffineSystem("x", "u", "u", parameters=chain).parse(f"a{size}") == size
        counts.append(len(calls) - sum(counts))
    assert counts[1] < 11 * counts[0]


def test_dimensions_are_limited():
    names = [f"n{k}" for k in range(limits.MAX_PARAMETERS + 1)]
    with pytest.raises(InputError, match=r"states: .* limit is 500"):
        ControlAffineSystem(names[:501], "u", ["u"] * 501)
    with pytest.raises(InputError, match=r"inputs: .* limit is 128"):
        ControlAffineSystem("x", names[:129], "x")
    with pytest.raises(InputError, match=r"parameters: .* limit is 10,000"):
        ControlAffineSystem("x", "u", "u", parameters=dict.fromkeys(names, 1))
    with pytest.raises(InputError, match=r"barriers: .* limit is 2,000"):
        SYSTEM.parse_list(["x"] * 2001, "barriers")
    assert len(SYSTEM.parse_list(["x"] * 2000, "barriers")) == 2000


FILES = {
    "size": ("#" * (limits.MAX_FILE_BYTES + 1), "4 MB"),
    "lists": ("a = " + "[" * 5000 + "]" * 5000, "nested"),
    "inline tables": ("a = " + "{a = " * 5000, "nested"),
    "dotted key": ("a." * 5000 + "a = 1", "nested"),
    "quoted dotted key": ('"a".' * 5000 + "a = 1", "nested"),
    "number": ("a = " + "9" * 10**6, "4,000"),
    "parts of keys": ("".join(f"[a{k}.b.c.d.e.f.g.h.i.j]\n" for k in range(3000)), "20,000 tables"),
    "values": ("a = [" + "1," * 200_000 + "]", "200,000"),
}


@pytest.mark.parametrize("case", FILES)
def test_a_file_past_a_limit_is_refused(case, tmp_path):
    text, limit = FILES[case]
    (path := tmp_path / "big.toml").write_text(text)
    with pytest.raises(InputError, match=rf"big\.toml: .*{limit}"):
        load_config(path)


def test_a_dictionary_has_the_limits_of_a_file():
    endless = []
    endless.append(endless)
    for value in (endless, [[0] * 1000] * 1000, "x" * (limits.MAX_FILE_BYTES + 1)):
        with pytest.raises(InputError, match=r"config: train\.a: the config passes its limits"):
            load_config({"train": {"a": value}})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tanh((y - x)^0.423456789)", math.tanh(0.5**0.423456789)),
        ("tanh((sqrt(x) + y^0.5)^-999)^200", 0),
        ("sinh(cosh(abs((x^0.5*(x - y))^999)))", math.sinh(1)),
        ("abs(exp(asin(x)))", math.exp(math.pi / 6)),
        (f"min({', '.join(f'(x - {k})^2 + y' for k in range(60))})", 1.25),
    ],
    ids=range(5),
)
def test_findings_of_the_fuzzer_can_be_pickled_differentiated_and_compiled(text, expected):
    parsed = pickle.loads(pickle.dumps(SYSTEM.parse(text)))
    assert parsed == SYSTEM.parse(text)
    assert SYSTEM.evaluator([parsed, *gradient(parsed, [x])])([0.5, 1])[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cos(acos(x))", 0.5),
        ("sin(-x)^2/sin(pi - x)", math.sin(0.5)),
        ("cos(atan2(x, x))", math.sqrt(0.5)),
        ("cos(atan2(0, -x))", -1),
        ("sign(max(x^-0.5, 0.8))", 1),
    ],
)
def test_a_formula_that_sympy_rewrites_on_unpickling_keeps_its_value_and_slope(text, expected):
    parsed = SYSTEM.parse(text)
    copy = pickle.loads(pickle.dumps(parsed))
    values = SYSTEM.evaluator([parsed, copy, *gradient(parsed, [x]), *gradient(copy, [x])])([0.5, 1])
    assert values == pytest.approx([expected, expected, values[3], values[2]])
