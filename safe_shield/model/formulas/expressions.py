"""Read formulas as data, from text, numbers or sympy. No part of one is ever run as Python."""

import collections
import contextlib
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import sympy

from safe_shield.core.limits import MAX_DEPTH, MAX_FORMULAS, MAX_TOTAL_SIZE
from safe_shield.core.names import canonical, key_path, listed, quoted, suggestion
from safe_shield.errors import InputError
from safe_shield.model.formulas.algebra import FUNCTION_NAMES, FUNCTIONS, TOO_DEEP, Algebra
from safe_shield.model.formulas.grammar import Reader, function_named
from safe_shield.model.formulas.tokens import Token, check_size, tokenize

Expression = str | float | sympy.Expr
BARRIER = sympy.Symbol("b", real=True)
"""The argument of α and β."""

_ADVICE = {
    "e": " For Euler's number, write exp(1), and exp(x) for its powers.",
    "t": " To use time, add it as a state whose rate is 1.",
    "inf": " A formula must be finite.",
    "nan": " A formula must be finite.",
}


def parse(value: Any, names: Mapping[str, sympy.Expr], where: str, *, inequality: bool = False) -> sympy.Expr:
    """Return `value` as a sympy expression, each name replaced by its meaning in `names` and each number exact.

    With `inequality`, `a >= b` and `b <= a` mean a − b.
    """
    return Parser(names).parse(value, where, inequality=inequality)


class Parser:
    """Reads formulas over `names`, up to a limit on their total size.

    `describe(name, hint)` returns the advice on an unknown name, given a guess at what was meant.
    """

    def __init__(self, names: Mapping[str, sympy.Expr], describe: Callable[[str, str], str] | None = None) -> None:
        self._names, self._describe = names, describe
        self._spellings: dict[str, str] = {}
        self._algebra = Algebra()
        self._total = 0

    def parse(self, value: Any, where: str, *, inequality: bool = False) -> sympy.Expr:
        """Read one formula."""
        return self._build(value, self._admit(value, where), where, inequality)

    def parse_list(self, values: Sequence[Any], where: str, *, inequality: bool = False) -> list[sympy.Expr]:
        """Read a list of formulas. All are measured before any is built, so a refusal is quick."""
        if len(values) > MAX_FORMULAS:
            raise InputError(f"{where}: got {len(values):,} formulas, and the limit is {MAX_FORMULAS:,}. Use fewer.")
        tokens = [self._admit(value, f"{where}[{i}]") for i, value in enumerate(values)]
        return [self._build(value, tokens[i], f"{where}[{i}]", inequality) for i, value in enumerate(values)]

    def parse_table(self, values: Mapping[str, Any], where: str) -> Iterator[tuple[str, sympy.Expr]]:
        """Read named formulas one by one, so that the caller can add each to the names before the next is read."""
        trial = Parser({})
        for name, value in values.items():
            trial._admit(value, key_path(where, name))
        for name, value in values.items():
            yield name, self.parse(value, key_path(where, name))
            self._spellings[canonical(name)] = name  # Otherwise `_find` would list all names again for each new one.

    def _admit(self, value: Any, where: str) -> list[Token]:
        """Count the size of a formula against the limits, and return its tokens if it is text."""
        with _located(where):
            tokens = tokenize(value) if isinstance(value, str) else []
            uses = collections.Counter(token.text for token in tokens[:-1])
            size = sum(count * self._size(word) for word, count in uses.items())
            if isinstance(value, sympy.Basic):
                size = self._tree_size(value, 0, {})
            check_size(size)
            self._total += size
            if self._total > MAX_TOTAL_SIZE:
                raise InputError(
                    f"with their parameters written out, the formulas up to here pass the limit of {MAX_TOTAL_SIZE:,} "
                    "numbers, names and signs. Use fewer or shorter formulas."
                )
        return tokens

    def _size(self, word: str) -> int:
        value = self._find(word)
        return 1 if value is None else self._algebra.shape(value).size

    def _tree_size(self, node: sympy.Basic, depth: int, sizes: dict[int, int]) -> int:
        if depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        if id(node) not in sizes:
            own = self._size(node.name) if isinstance(node, sympy.Symbol) else 1
            sizes[id(node)] = own + sum(self._tree_size(part, depth + 1, sizes) for part in node.args)
        return sizes[id(node)]

    def _build(self, value: Any, tokens: list[Token], where: str, inequality: bool) -> sympy.Expr:
        with _located(where):
            if isinstance(value, str):
                result = Reader(value, tokens, self._algebra, self._meaning, self._names).read(inequality)
            elif inequality and isinstance(value, sympy.Ge | sympy.Gt | sympy.Le | sympy.Lt):
                result = self._algebra.add([self._adopt(value.gts), -self._adopt(value.lts)])
            elif isinstance(value, sympy.Basic):
                result = self._adopt(value.as_expr() if isinstance(value, sympy.Poly) else value)
            else:
                result = _exact(value)
            return self._algebra.finished(result)

    def _adopt(self, node: sympy.Basic) -> sympy.Expr:
        """Build a sympy expression again, with this parser's symbols and checks."""
        if isinstance(node, sympy.Symbol):
            return self._meaning(node.name)
        if node.is_Rational or node is sympy.pi:
            return self._algebra.finished(node)
        if node.is_Number or isinstance(node, sympy.NumberSymbol):
            return _exact(float(node)) if node.is_Number else sympy.Float(float(node))
        if not (node.is_Add or node.is_Mul or node.is_Pow or node.func in FUNCTION_NAMES):
            raise InputError(f"{type(node).__name__} is not supported. The functions are {', '.join(FUNCTIONS)}.")
        parts = [self._adopt(part) for part in node.args]
        if node.is_Add or node.is_Mul:
            return self._algebra.add(parts) if node.is_Add else self._algebra.multiply(parts)
        return self._algebra.power(*parts) if node.is_Pow else self._algebra.call(FUNCTION_NAMES[node.func], parts)

    def _find(self, word: str) -> sympy.Expr | None:
        if word in self._names:
            return self._names[word]
        if word in FUNCTIONS:
            return None
        if len(self._spellings) != len(self._names):
            self._spellings = {canonical(name): name for name in self._names}
        return self._names.get(self._spellings.get(canonical(word), word))

    def _meaning(self, word: str) -> sympy.Expr:
        if (value := self._find(word)) is not None:
            return value
        if canonical(word).lower() in ("pi", "π") and word != "Π":
            return sympy.pi
        if name := function_named(word):
            raise InputError(f"{word} is a function. Write {name}(x), with any power after the bracket: {name}(x)^2.")
        known = f"The names here are {listed(self._names)}." if self._names else "Use numbers only."
        hint = self._product_hint(word) or suggestion(word, self._names) or _ADVICE.get(word.lower(), "")
        advice = self._describe(word, hint) if self._describe else f"{hint} {known}"
        raise InputError(f"unknown name {quoted(word)}.{advice}")

    def _product_hint(self, word: str) -> str:
        for name in self._names:
            if word.startswith(name) and word[len(name) :] in self._names:
                return f" For a product, write {name}*{word[len(name) :]}."
        return ""


def _exact(value: Any) -> sympy.Expr:
    """Return a number as the decimal that it prints as."""
    if isinstance(value, numbers.Rational) and not isinstance(value, bool):
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return sympy.Rational(repr(float(value)))
    raise InputError(f"expected a formula or a finite number, not {quoted(value)}.")


@contextlib.contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
