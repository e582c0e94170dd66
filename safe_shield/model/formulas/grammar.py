"""Read the tokens of a formula by recursive descent, and say how to mend what cannot be read.

formula = sum [(">=" | "<=") sum]        signed = {"+" | "-"} power
sum     = product {("+" | "-") product}  power  = atom [raised | "^" signed]
product = signed {("*" | "/") signed}    atom   = number | name | name "(" sum {"," sum} ")" | "(" sum ")"
"""

from collections.abc import Callable, Container
from fractions import Fraction

import sympy

from safe_shield.core.limits import MAX_DEPTH, MAX_DIGITS
from safe_shield.core.names import canonical, quoted, suggestion
from safe_shield.errors import InputError
from safe_shield.model.formulas.algebra import FUNCTIONS, TOO_DEEP, TOO_MANY_DIGITS, Algebra
from safe_shield.model.formulas.tokens import Token

_ALIASES = {"ln": "log", "√": "sqrt", "sgn": "sign"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")
}
_COMPARISONS = (">=", "<=")
_CONTEXT = 25
_ADVICE = {
    sign: advice
    for signs, advice in {
        (")",): "This bracket closes nothing. Check the brackets.",
        (",", ";"): "Write one formula here. Several go in a list, each in its own quotes.",
        ("[", "]", "{", "}"): "Use round brackets, and call each state by its name.",
        ("|",): "Write |x| as abs(x).",
        ("=", "==", "!=", "≠"): "Give the right-hand side alone, or for a set an inequality with >= or <=.",
        (".",): "Write products with *, and functions without a prefix: sin(x), not np.sin(x).",
        ("°",): "Angles are in radians: write 30° as 30*pi/180.",
        ("'", '"', "‘", "’", "“", "”", "′"): "Leave quotes and primes out. A derivative needs a state of its own.",
        _COMPARISONS: "An inequality can only be the whole of a barrier or a set, without brackets around it.",
    }.items()
    for sign in signs
}


def function_named(word: str) -> str | None:
    """Return the function that `word` names, in any letter case."""
    name = canonical(word).lower()
    return name if name in FUNCTIONS else _ALIASES.get(name)


class Reader:
    """One formula. `meaning` gives the value of a name, and `declared` holds the user's own names."""

    def __init__(
        self,
        text: str,
        tokens: list[Token],
        algebra: Algebra,
        meaning: Callable[[str], sympy.Expr],
        declared: Container[str],
    ) -> None:
        self._text, self._tokens, self._algebra = text, tokens, algebra
        self._meaning, self._declared = meaning, declared
        self._at = self._depth = 0

    def read(self, inequality: bool) -> sympy.Expr:
        """Return the formula. With `inequality`, `a >= b` and `b <= a` mean a − b."""
        if self._next.kind == "end":
            raise InputError("the formula is empty. Write one, or leave the key out.")
        value = self._sum()
        if inequality and (comparison := self._take(*_COMPARISONS)):
            middle = self._next.start
            other = self._sum()
            if self._next.text in _COMPARISONS:
                first, second = self._text[: self._next.start].strip(), self._text[middle:].strip()
                raise InputError(
                    f"a two-sided inequality is two conditions. List both: [{quoted(first)}, {quoted(second)}]."
                )
            value = self._algebra.add([value, -other] if comparison == ">=" else [other, -value])
        if self._next.kind != "end":
            raise self._unexpected()
        return value

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _take(self, *signs: str) -> str:
        text = self._tokens[self._at].text
        if text not in signs:
            return ""
        self._at += 1
        return text

    def _sum(self) -> sympy.Expr:
        terms = [self._product()]
        while self._next.text in ("+", "-"):
            terms.append(self._product())
        return self._algebra.add(terms)

    def _product(self) -> sympy.Expr:
        factors = self._signed()
        while sign := self._take("*", "/"):
            more = self._signed()
            factors += more if sign == "*" else [self._algebra.power(factor, sympy.S.NegativeOne) for factor in more]
        return self._algebra.multiply(factors)

    def _signed(self) -> list[sympy.Expr]:
        """Return the factors of a power and its signs."""
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        if self._depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        self._depth += 1
        value = self._atom()
        if self._next.kind == "raised":
            value = self._algebra.power(value, self._number())
        elif self._take("^"):
            value = self._algebra.power(value, self._algebra.multiply(self._signed()))
        self._depth -= 1
        return [sympy.S.NegativeOne, value] if negative else [value]

    def _atom(self) -> sympy.Expr:
        token = self._next
        if token.kind == "number":
            return self._number()
        if token.kind == "name":
            self._at += 1
            if self._next.text == ".":
                raise self._unexpected()
            return self._call(token.text) if self._next.text == "(" else self._meaning(token.text)
        if not self._take("("):
            known = token.text in _ADVICE and token.text not in (")", ",", *_COMPARISONS)
            raise self._error(_ADVICE[token.text] if known else "A number, a name or a bracket must come here.")
        value = self._sum()
        self._close()
        return value

    def _number(self) -> sympy.Expr:
        text = self._next.text.replace("_", "")
        self._at += 1
        digits, _, exponent = text.lower().partition("e")
        if len(text) > MAX_DIGITS or len(digits) + abs(int(exponent or 0)) > MAX_DIGITS:
            raise InputError(TOO_MANY_DIGITS)
        return sympy.Integer(int(text)) if text.isdigit() else sympy.Rational(*Fraction(text).as_integer_ratio())

    def _call(self, word: str) -> sympy.Expr:
        if word in self._declared or word in ("pi", "π"):
            raise self._error(f"{word} is a value, not a function. For a product, write {word}*(…).")
        if (name := function_named(word)) is None:
            hint = suggestion(word, FUNCTIONS)
            raise InputError(f"unknown function {quoted(word)}.{hint} The functions are {', '.join(FUNCTIONS)}.")
        self._at += 1
        arguments, doubt = [self._sum()], None
        while self._next.text == ",":
            doubt = doubt or self._decimal_comma()
            self._at += 1
            arguments.append(self._sum())
        self._close()
        wanted, open_ended = 2 if name in ("atan2", "min", "max") else 1, name in ("min", "max")
        if doubt and len(arguments) > wanted:  # In max(0,5) the comma can only part two arguments.
            raise doubt
        if len(arguments) < wanted or (len(arguments) > wanted and not open_ended):
            count = "one argument" if wanted == 1 else f"two{' or more' * open_ended} arguments"
            raise InputError(f"{name} takes {count}, not {len(arguments)}.")
        return self._algebra.call(name, arguments)

    def _close(self) -> None:
        if not self._take(")"):
            raise self._error("A bracket is still open. Add the ).") if self._next.kind == "end" else self._unexpected()

    def _decimal_comma(self) -> InputError | None:
        before, comma, after = self._tokens[self._at - 1 : self._at + 2]
        touching = before.end == comma.start and comma.end == after.start
        if not (touching and before.kind == after.kind == "number" and "." not in before.text + after.text):
            return None
        whole, part = before.text[-_CONTEXT:], after.text[:_CONTEXT]
        return self._error(
            f"The comma in {whole},{part} is ambiguous. Write a decimal with a point ({whole}.{part}), thousands "
            "without a separator, and arguments with a space after the comma."
        )

    def _unexpected(self) -> InputError:
        """Explain the token that follows a complete value."""
        before, token = self._tokens[self._at - 1], self._next
        if token.text == "," and (doubt := self._decimal_comma()):
            return doubt
        if token.text in ("and", "or", "&"):
            return self._error("Give conditions that must all hold as a list. For either of two, use max(a, b) >= 0.")
        if before.kind == token.kind == "number":
            return self._error("Two numbers meet. Write one number without separators, or put a sign between them.")
        if token.kind in ("number", "name") or token.text == "(":
            left, right = self._text[before.start : before.end][-_CONTEXT:], token.text[:_CONTEXT]
            return self._error(f"A sign is missing. For a product, write {left}*{right}{'…)' * (right == '(')}.")
        if before.kind == "raised" and (token.kind == "raised" or token.text == "^"):
            return self._error("Put brackets around a power of a power.")
        return self._error(_ADVICE.get(token.text, "Use numbers, names, + - * / ^, brackets and functions."))

    def _error(self, advice: str) -> InputError:
        token = self._next
        start, end = max(token.start - _CONTEXT, 0), token.start + _CONTEXT
        excerpt = "…" * (start > 0) + self._text[start:end] + "…" * (end < len(self._text))
        found = quoted(self._text[token.start : token.end])
        place = "at its end" if token.kind == "end" else f"at {found} (character {token.start + 1})"
        return InputError(f"cannot read {excerpt!r} {place}. {advice}")
