"""docs/troubleshooting.md quotes every warning in the source, and no other."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
QUOTES = re.findall(r"^> (.*)", PAGE, re.MULTILINE)
VARIES = "…"
# These pass on a warning that is worded elsewhere: by the function's caller, or in one of the places below.
RELAYS = {
    "agents/policies/models.py",
    "safe_shield/filters/ledger.py",
    "safe_shield/filters/lookahead/guard.py",
    "safe_shield/filters/qp/ledger.py",
    "safe_shield/filters/qp/runner.py",
    "safe_shield/filters/reachability/shield.py",
    "safe_shield/wrappers/vector/subenvs.py",
}
RETURN_A_WARNING = ("explain_infeasible", "strayed")


def wording(node, assigned):
    """Return the text of an expression, following local names, with `VARIES` for what is not literal."""
    match node:
        case ast.Constant(value=str(text)):
            return text
        case ast.JoinedStr(values=parts):
            return "".join(wording(part, assigned) for part in parts)
        case ast.FormattedValue(value=inner) | ast.Tuple(elts=[inner, *_]):
            return wording(inner, assigned)
        case ast.Name(id=name) if name in assigned:
            return wording(assigned[name], assigned | {name: None})
    return VARIES


def warnings_of(function, path):
    """Yield the text of each warning that a function gives or words."""
    nodes = list(ast.walk(function))
    assigned = {ast.unparse(node.targets[0]): node.value for node in nodes if isinstance(node, ast.Assign)}
    returns_one = function.name in RETURN_A_WARNING or (path.name, function.name) == ("hindrance.py", "describe")
    if function.name == "doubts":  # A safe set's findings.
        yield from (wording(value, assigned) for value in assigned.values() if isinstance(value, ast.JoinedStr))
    for node in nodes:
        called = ast.unparse(node.func).rpartition(".")[2].lstrip("_") if isinstance(node, ast.Call) else None
        if called in ("warn", "warn_once", "Hindrance"):
            yield wording(node.args[-1 if called == "warn_once" else 0], assigned)
        elif returns_one and isinstance(node, ast.Return) and (text := wording(node.value, assigned)) != VARIES:
            yield text


def is_relayed(text):
    return not text.replace("This warning is given once.", "").strip(f"{VARIES} ")


FOUND = [
    (path.relative_to(ROOT).as_posix(), text)
    for folder in ("safe_shield", "envs", "agents")
    for path in sorted((ROOT / folder).rglob("*.py"))
    for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(function, ast.FunctionDef)
    for text in warnings_of(function, path)
]
WARNINGS = sorted({text for _, text in FOUND if not is_relayed(text)})


def quotes(quote, text):
    return re.search(".*".join(map(re.escape, quote.split(VARIES))), text) is not None


@pytest.mark.parametrize("text", WARNINGS, ids=lambda text: "-".join(re.findall(r"[a-z]+", text)[:6]))
def test_each_warning_has_an_entry(text):
    assert any(quotes(quote, text) for quote in QUOTES)


def test_each_entry_quotes_a_warning():
    assert [quote for quote in QUOTES if not any(quotes(quote, text) for text in WARNINGS)] == []


def test_no_warning_is_worded_where_this_test_does_not_look():
    assert {path for path, text in FOUND if is_relayed(text)} == RELAYS
