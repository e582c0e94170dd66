"""Read TOML as editors save it and as people paste it."""

import codecs
import re
import tomllib
from typing import Any

from safe_shield.core.limits import MAX_DIGITS, MAX_FILE_BYTES, MAX_TABLE_DEPTH, MAX_TABLES, MAX_VALUES
from safe_shield.core.names import quoted
from safe_shield.errors import InputError
from safe_shield.model.formulas.tokens import INVISIBLE, MINUS_SIGNS

_MARKS = {  # UTF-32 comes first, since its mark begins like UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# An unclosed string matches too, as far as it goes, which keeps the scan linear.
_PIECE = re.compile(
    r"(?P<comment>#[^\n]*+)"
    r'|(?P<string>"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r"""|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?)"""
    r"""|[“”„](?P<curly>[^“”„"\n]*+)[“”"]|[‘’‚](?P<single>[^‘’‚'"\n]*+)[‘’']"""
    r"""|(?P<bare>[^#"'“”„‘’‚]++)""",
    re.DOTALL,
)
_PLAIN = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE, ""))
_FOREIGN_KEY = re.compile(r"(?<![\w\u0300-\u036f-])(?=[\w-]*?[^\x00-\x7f])[\w\u0300-\u036f-]++(?=[ \t]*+=)")
_NOT_WESTERN = re.compile(
    r"(?<![^\W\d_])[À-ÖØ-öø-ÿ]++(?![A-Za-z])"  # A word of accented letters only.
    r"|\ufffd|[ÂÃÎÏâ][\x80-\xbf\u0100-\u2122]"  # No character at all, or UTF-8 beside a stray byte.
    r"|[^\x00-\x7f\xa0]{4}"  # Two characters of a Chinese, Japanese or Korean code page.
)
_HINTS = {
    r"=\s*[+-]?\d+,\d": "Write a decimal with a point, as in 0.5, and thousands without a separator.",
    r"[=,\[]\s*[+-]?\.\d|\d\.\s*(?:[,\]]|$)": "Write a digit on each side of the point, as in 0.5 or 2.0.",
    r'"[^"]*\\': "Inside double quotes a backslash starts an escape. Use single quotes, or leave it out.",
    r"^[^=\[\"']*:": "Write key = value, with = for the colon.",
    r"=[^\"']*[^\W\d]|=[^\"']*[*/^]": "Put names and formulas in straight double quotes.",
}


def read_toml(content: bytes) -> dict[str, Any]:
    """Return the tables in the bytes of a file."""
    if len(content) > MAX_FILE_BYTES:
        raise InputError(
            f"larger than {MAX_FILE_BYTES // 2**20} MB, which is the limit for a config. Is it the right file?"
        )
    text, guessed = _decode(content)
    text = re.sub(r"\r++\n?", lambda ends: "\n" if ends[0][-1] == "\n" else "\n" * len(ends[0]), text.rstrip("\0\x1a"))
    if "\0" in text:
        raise InputError("not a text file. Give a TOML file, saved as UTF-8.")
    if fenced := re.fullmatch(r"(\s*+)```[^\n]*+(.*)```\s*+", text, re.DOTALL):  # Copied from a page, fence and all.
        text = fenced[1] + fenced[2]
    if not text.strip():
        raise InputError("the file is empty. `safe-shield init` writes a config to start from.")
    _check_structure(text)
    text = _PIECE.sub(_straightened, text)
    if guessed:
        _check_western(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(_explained(str(error), text)) from None


def _decode(content: bytes) -> tuple[str, bool]:
    """Return the text, and whether its encoding is a guess."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8-sig"):
            raise InputError("not a text file, or one that is cut short. Give a TOML file, saved as UTF-8.") from None
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True


def _check_western(text: str) -> None:
    """Refuse a guess of Windows-1252 where another code page is as likely: its è is the Greek page's θ."""
    if doubt := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, doubt.start()) + 1
        raise InputError(
            f"line {line}: the file is not UTF-8, and what {quoted(doubt[0])} stands for depends on its code page. "
            "Save it as UTF-8."
        )


def _straightened(piece: re.Match[str]) -> str:
    """Return a piece as strict TOML. Strings stay as they are, and comments go."""
    kind = str(piece.lastgroup)
    text = piece[kind]
    if kind in ("curly", "single"):
        return f'"{text}"'
    if kind != "bare":
        return text if kind == "string" else ""
    if not text.isascii():
        text = _FOREIGN_KEY.sub(r'"\g<0>"', re.sub(r"[^\S\n]", " ", text.translate(_PLAIN)))
    return re.sub(r"\b(?:True|TRUE|False|FALSE|Inf|INF|NaN)\b(?![ \t]*+[=.])", lambda word: word[0].lower(), text)


def _check_structure(text: str) -> None:
    """Refuse what would cost tomllib too much: it recurses into brackets, and is quadratic in the parts of a key."""
    too_many = InputError(
        f"it passes the limits of {MAX_VALUES:,} values and {MAX_TABLES:,} tables and lists. Use fewer."
    )
    if sum(map(text.count, "#\"'“”„‘’‚")) > 4 * MAX_VALUES:
        raise too_many
    bare = _PIECE.sub(lambda piece: piece["bare"] or "", text).translate(_PLAIN)
    dots_in_keys = re.sub(r"\.[0-9_eE+-]++(?![ \t]*+\.)", "", bare).count(".")
    if sum(map(bare.count, ",=")) > MAX_VALUES or sum(map(bare.count, "[{")) + dots_in_keys > MAX_TABLES:
        raise too_many
    depth = deepest = 0
    for bracket in re.finditer(r"[\[\]{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        deepest = max(depth, deepest)
        if depth < 0:  # tomllib stops here, and says where.
            break
    if deepest > MAX_TABLE_DEPTH or re.search(rf"(?:\.[^.,=\n]*+){{{MAX_TABLE_DEPTH}}}", bare):
        raise InputError(f"it is nested more than {MAX_TABLE_DEPTH} levels deep, which is the limit. Write it flatter.")
    if re.search(rf"(?<!\w)\w{{{MAX_DIGITS + 1}}}", bare):
        raise InputError(f"a number or key has more than {MAX_DIGITS:,} characters, which is the limit. Shorten it.")


def _explained(problem: str, text: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", problem)
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    line, cause = lines[number - 1].strip()[:200], problem[: place.start() if place else None][:200]
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), None)
    if re.search("overwrite|twice|Duplicate", cause):
        hint = "Give each key and each table once."
    elif cause.startswith("Unclosed"):
        hint = hint or "Look for a missing comma or bracket, here or on the line before."
    return (
        f"line {number}: {quoted(line)} is not valid TOML: {cause}. {hint or 'Check its quotes, commas and brackets.'}"
    )
