"""Every snippet of the README and the docs runs, a page in one namespace and one empty folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from safe_shield.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
SET_UP = ("make demo", "make test")  # .ci/run runs these itself.


def page_id(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def run_command(line):
    words = shlex.split(line, comments=True)
    expected = int(match[1]) if (match := re.search(r"# exit (\d)$", line)) else 0
    if words[0] == "safe-shield":
        with pytest.raises(SystemExit) as stop:
            main(words[1:])
        assert (stop.value.code or 0) == expected, line
    elif " ".join(words) not in SET_UP:
        assert subprocess.run([sys.executable if words[0] == "python" else words[0], *words[1:]]).returncode == expected


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    registered, namespace = set(gym.registry), {"__name__": "snippet"}
    try:
        for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
            assert language in ("python", "console", "toml", "text", "json"), f"{language!r} would not be run:\n{text}"
            if title:
                Path(title).write_text(text, encoding="utf-8")
            elif language == "python":
                exec(compile(text, page.name, "exec"), namespace)
            elif language == "console":
                for line in re.findall(r"^\$ (.*)", text.replace("\\\n", ""), re.MULTILINE):
                    run_command(line)
    finally:
        for name in set(gym.registry) - registered:
            del gym.registry[name]


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]
