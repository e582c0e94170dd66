"""A certificate's JSON. The reader takes untrusted text: it runs no code, and bounds the work that a file can ask for.

A number is a string such as "-3/8". A polynomial is an object from exponents, such as "2 0 1", to numbers. A Gram
matrix is its upper triangle, by rows.
"""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn, TypeVar

import flint

from safe_shield.errors import InputError
from safe_shield.sos.algebra.polynomials import Poly, Rational, ring_of
from safe_shield.sos.proofs.conditions import CLAIMS
from safe_shield.sos.proofs.problem import MAX_DEGREE, MAX_TERMS, Problem
from safe_shield.sos.proofs.proof import Identity, Proof, Squares
from safe_shield.sos.proofs.workload import Budget

FORMAT = "safe-shield certificate"
FORMAT_VERSION = 1
MAX_BYTES = 32 * 2**20
_MAX_VALUES = 1_000_000
_MAX_NAMES = 128
_MAX_LIST = 512
_NUMBER = re.compile(r"(-?[0-9]{1,40000})(?:/([0-9]{1,40000}))?")
_EXPONENTS = re.compile(r"(?:0|[1-9][0-9]?)(?: (?:0|[1-9][0-9]?))*")
_PROBLEM = tuple(Problem.__dataclass_fields__)
T = TypeVar("T")


def _plain(value: Any) -> Any:
    match value:
        case flint.fmpq_mpoly():
            return {" ".join(map(str, exponents)): str(coefficient) for exponents, coefficient in value.terms()}
        case flint.fmpq():
            return str(value)
        case Squares():
            return {"basis": _plain(value.basis), "gram": [_plain(row[i:]) for i, row in enumerate(value.gram)]}
        case Problem() | Proof() | Identity():
            return {name: _plain(item) for name, item in vars(value).items()}
        case tuple():
            return [_plain(item) for item in value]
    return value


def dump(problem: Problem, proofs: Mapping[str, Proof]) -> str:
    """Return the JSON, with one line for each field of the problem and for each proof."""

    def lines(fields: Mapping[str, Any]) -> str:
        return ",\n".join(f'    "{name}": {json.dumps(_plain(value))}' for name, value in fields.items())

    return (
        f'{{\n  "format": "{FORMAT}",\n  "format_version": {FORMAT_VERSION},\n'
        f'  "problem": {{\n{lines(vars(problem))}\n  }},\n  "proofs": {{\n{lines(proofs)}\n  }}\n}}\n'
    )


def _refuse(where: str, cause: str) -> NoReturn:
    raise InputError(f"{where}: {cause}.")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) != len(pairs):
        raise ValueError("an object has the same key twice")
    return fields


def _fields(value: Any, where: str, names: Iterable[str]) -> dict[str, Any]:
    if not isinstance(value, dict) or set(value) != set(names):
        _refuse(where, f"expected an object with the keys {', '.join(names)}")
    return value


def _items(value: Any, where: str, read: Callable[[Any, str], T], *lengths: int) -> tuple[T, ...]:
    if not isinstance(value, list) or len(value) > _MAX_LIST or (lengths and len(value) not in lengths):
        _refuse(where, f"expected a list of {' or '.join(map(str, lengths)) or f'at most {_MAX_LIST}'} items")
    return tuple(read(item, f"{where}[{index}]") for index, item in enumerate(value))


def _optional(read: Callable[[Any, str], T]) -> Callable[[Any, str], T | None]:
    return lambda value, where: None if value is None else read(value, where)


def _name(value: Any, where: str) -> str:
    if not (isinstance(value, str) and value.isidentifier()):
        _refuse(where, "expected a name")
    return value


def _number(value: Any, where: str) -> Rational:
    match = _NUMBER.fullmatch(value) if isinstance(value, str) else None
    if match is None or not (match[2] or "1").strip("0"):
        _refuse(where, 'expected a whole number or a fraction in quotes, such as "-3/8"')
    return flint.fmpq(flint.fmpz(match[1]), flint.fmpz(match[2] or "1"))


class _Reader:
    def __init__(self, dimension: int) -> None:
        self.ring = ring_of(dimension)
        self.budget = Budget()

    def polynomial(self, value: Any, where: str) -> Poly:
        if not isinstance(value, dict) or len(value) > MAX_TERMS:
            _refuse(where, f"expected a polynomial: an object of at most {MAX_TERMS:,} terms")
        terms = {}
        for key, coefficient in value.items():
            exponents = tuple(map(int, key.split())) if len(key) <= 3 * _MAX_NAMES and _EXPONENTS.fullmatch(key) else ()
            if len(exponents) != self.ring.nvars() or sum(exponents) > MAX_DEGREE:
                _refuse(where, f"{key[:40]!r} is not {self.ring.nvars()} exponents with a sum of at most {MAX_DEGREE}")
            terms[exponents] = _number(coefficient, where)
        self.budget.for_numbers(list(terms.values()), self.ring.nvars(), where)
        return self.ring.from_dict(terms)

    def polynomials(self, value: Any, where: str, *lengths: int) -> tuple[Poly, ...]:
        return _items(value, where, self.polynomial, *lengths)

    def squares(self, value: Any, where: str) -> Squares:
        fields = _fields(value, where, ("basis", "gram"))
        basis = self.polynomials(fields["basis"], f"{where}.basis")
        side = len(basis)
        upper = _items(fields["gram"], f"{where}.gram", lambda row, at: _items(row, at, _number), side)
        if [len(row) for row in upper] != list(range(side, 0, -1)):
            _refuse(f"{where}.gram", f"expected an upper triangle, with rows of {side} down to 1 numbers")
        self.budget.for_numbers([entry for row in upper for entry in row], 4 * side, where)
        return Squares(basis, tuple(tuple(upper[min(i, j)][abs(i - j)] for j in range(side)) for i in range(side)))

    def identity(self, value: Any, where: str) -> Identity:
        fields = _fields(value, where, ("squares", "multipliers"))
        squares = _items(fields["squares"], f"{where}.squares", self.squares)
        return Identity(squares, self.polynomials(fields["multipliers"], f"{where}.multipliers"))

    def proof(self, value: Any, where: str) -> Proof:
        fields = _fields(value, where, ("witness", "identities"))
        identities = _items(fields["identities"], f"{where}.identities", self.identity)
        return Proof(self.polynomials(fields["witness"], f"{where}.witness"), identities)

    def problem(self, fields: dict[str, Any], states: tuple[str, ...], inputs: tuple[str, ...]) -> Problem:
        n, m = len(states), len(inputs)

        def listed(name: str, read: Callable[[Any, str], T], *lengths: int) -> tuple[T, ...]:
            return _items(fields[name], f"problem.{name}", read, *lengths)

        chains = listed("chains", self.polynomials)
        problem = Problem(
            states,
            inputs,
            drift=listed("drift", self.polynomial, n),
            gain=listed("gain", lambda row, where: self.polynomials(row, where, m), n),
            input_low=listed("input_low", _optional(_number), m),
            input_high=listed("input_high", _optional(_number), m),
            disturbance=listed("disturbance", _number, n),
            region=listed("region", self.polynomial),
            safe_set=listed("safe_set", self.polynomial),
            chains=chains,
            alpha=listed("alpha", self.polynomials, 0, len(chains)),
            lyapunov=_optional(self.polynomial)(fields["lyapunov"], "problem.lyapunov"),
            gamma=_optional(self.polynomial)(fields["gamma"], "problem.gamma"),
            goal=listed("goal", _optional(self.polynomial), 0, n),
            level=_optional(_number)(fields["level"], "problem.level"),
        )
        if not all(chains) or len(problem.barriers) > _MAX_NAMES:
            _refuse("problem.chains", f"expected chains that are not empty, with at most {_MAX_NAMES} members in all")
        if not all(coefficient.is_constant() for alpha in problem.alpha for coefficient in alpha):
            _refuse("problem.alpha", "expected constant coefficients")
        if problem.goal and all(aim is None for aim in problem.goal):
            _refuse("problem.goal", "expected a goal for at least one state")
        return problem


def parse(content: bytes) -> tuple[Problem, dict[str, Proof]]:
    """Read a certificate's JSON. This checks its form and its size, not its proofs."""
    if len(content) > MAX_BYTES:
        raise InputError(f"larger than {MAX_BYTES // 2**20} MB, which is the limit for a certificate.")
    if sum(map(content.count, (b"[", b"{", b","))) > _MAX_VALUES:
        raise InputError(f"it holds more than {_MAX_VALUES:,} values, which is the limit for a certificate.")
    try:
        data = json.loads(content, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}.") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f'not a certificate: it lacks "format": "{FORMAT}".')
    version = data.get("format_version")
    if type(version) is not int or version != FORMAT_VERSION:
        _refuse("format_version", f"this release reads version {FORMAT_VERSION}. A later one needs a newer safe-shield")
    _fields(data, "the top level", ("format", "format_version", "problem", "proofs"))
    fields = _fields(data["problem"], "problem", _PROBLEM)
    states, inputs = (_items(fields[name], f"problem.{name}", _name) for name in ("states", "inputs"))
    if not (0 < len(states) <= _MAX_NAMES and 0 < len(inputs) <= _MAX_NAMES):
        _refuse("problem", f"expected 1 to {_MAX_NAMES} states, and as many inputs")
    if len({*states, *inputs}) != len(states) + len(inputs):
        _refuse("problem", "a name of a state or an input stands twice")
    reader = _Reader(len(states))
    problem = reader.problem(fields, states, inputs)
    if not isinstance(data["proofs"], dict) or not set(data["proofs"]) <= set(CLAIMS):
        _refuse("proofs", f"expected an object with keys among {', '.join(CLAIMS)}")
    proofs = {name: reader.proof(proof, f"proofs.{name}") for name, proof in data["proofs"].items()}
    for name, proof in proofs.items():
        reader.budget.for_proof(problem, proof, f"proofs.{name}")
    return problem, proofs
