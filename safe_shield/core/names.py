"""What counts as a name, when two spellings are the same name, and how users' text is quoted in messages."""

import difflib
import itertools
import re
import reprlib
import traceback
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

from safe_shield.core.limits import MAX_NAME_LENGTH
from safe_shield.errors import ShieldError

RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_NOT_LETTERS = f"{RAISED_DIGITS}ⁱⁿ¼-¾⅐-⅟"  # To `re` these are letters.
NAME = re.compile(rf"[^\W\d{_NOT_LETTERS}](?:[^\W{_NOT_LETTERS}]|[\u0300-\u036f])*+")
_SHOWN = 60
_LISTED = 24


def canonical(name: str) -> str:
    """Return the spelling that look-alikes share: the micro sign and μ, x₁ and x1, é as one character or two."""
    return unicodedata.normalize("NFKC", name)


def folded(word: str) -> str:
    """Return a key or a choice without its letter case, with _ between words and Greek letters spelt out."""
    word = re.sub(r"[\s_-]+", "_", canonical(word).strip().casefold())
    return re.sub("[α-ω]", lambda letter: unicodedata.name(letter[0]).split()[-1].lower(), word.replace("λ", "lambda"))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return " Did you mean …?" if one of `known` is close to `word`."""
    options = {folded(name): name for name in known}
    close = difflib.get_close_matches(folded(word[:MAX_NAME_LENGTH]), options, n=1)
    return f" Did you mean {options[close[0]]!r}?" if close else ""


def listed(names: Collection[str]) -> str:
    """Return names with commas between them, or the first of many."""
    rest = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(itertools.islice(names, _LISTED)) + rest


def shown(names: Iterable[str], values: Iterable[float]) -> str:
    """Return a state for a message."""
    return listed([f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True)])


def counted(number: int, noun: str) -> str:
    """Return "1 step" or "2,000 steps"."""
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def quoted(value: Any) -> str:
    """Return a value for a message: short, and with control characters escaped."""
    if isinstance(value, str):
        return repr(value if len(value) <= _SHOWN else value[:_SHOWN] + "…")
    try:
        return reprlib.repr(value)
    except ValueError:
        return "a number with thousands of digits"


def key_path(table: str, key: Any) -> str:
    """Return the place of `key` within `table`, as messages give it."""
    plain = isinstance(key, str) and key.isprintable() and 0 < len(key) <= _SHOWN
    return f"{table}{'.' if table else ''}{key if plain else quoted(key)}"


def described(error: BaseException) -> str:
    """Return an error from the user's code in one line, with the place where it arose."""
    if isinstance(error, ShieldError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = "" if frame.filename.startswith("<frozen") else f" (at {frame.filename}, line {frame.lineno})"
    return f"{type(error).__name__}: {error}{place}"
