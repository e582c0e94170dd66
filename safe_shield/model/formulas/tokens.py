"""Cut a formula, as people type and paste it, into numbers, names and signs."""

import itertools
import re
from typing import NamedTuple

from safe_shield.core.limits import MAX_SIZE
from safe_shield.core.names import NAME, RAISED_DIGITS
from safe_shield.errors import InputError

MINUS_SIGNS = "−–—‐‑‒﹣"
INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"
_PLAIN = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # The full-width forms of ASCII.
    | dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("·×⋅∙•∗✕", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys(INVISIBLE, " ")
    | {"ˆ": "^"}
)
_LOWERED = str.maketrans(RAISED_DIGITS + "⁺⁻", "0123456789+-")
_SPELLINGS = {"**": "^", "=>": ">=", "=<": "<="} | dict.fromkeys(">≥⩾≧", ">=") | dict.fromkeys("<≤⩽≦", "<=")
_DIGITS = "[0-9]++(?:_[0-9]++)*+"
_TOKEN = re.compile(
    rf"(?P<number>(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][+-]?[0-9]++)?)"
    rf"|(?P<name>{NAME.pattern}|√)"
    rf"|(?P<raised>[⁺⁻]?[{RAISED_DIGITS}]++)"
    r"|(?P<sign>\*\*|[<>=!]=|=[<>]|\S)"
)


class Token(NamedTuple):
    """A "number", "name", "raised" exponent, "sign" or the "end", in its plain spelling, and where it stands."""

    kind: str
    text: str
    start: int
    end: int


def tokenize(text: str) -> list[Token]:
    """Return the tokens of `text`, the last of which marks its end."""
    matches = _TOKEN.finditer(text if text.isascii() else text.translate(_PLAIN))
    tokens = []
    for match in itertools.islice(matches, MAX_SIZE + 1):
        kind, word = match.lastgroup or "", match[0]
        word = word.translate(_LOWERED) if kind == "raised" else _SPELLINGS.get(word, word)
        tokens.append(Token(kind, word, match.start(), match.end()))
    check_size(len(tokens))
    return [*tokens, Token("end", "", len(text), len(text))]


def check_size(size: int) -> None:
    """Raise if a formula of `size` numbers, names and signs is too large."""
    if size > MAX_SIZE:
        raise InputError(
            f"the formula is too large: with its parameters written out, it passes the limit of {MAX_SIZE:,} numbers, "
            "names and signs. Shorten it, or use fewer parameters that refer to each other."
        )
