"""The generated reference keeps up with the source."""

import importlib
import re
import runpy
from pathlib import Path

import pytest

from safe_shield.agents.training.settings import SettingsTable

DOCS = Path(__file__).parents[2] / "docs"
PACKAGES = [
    "safe_shield",
    *(f"safe_shield.{name}" for name in ["filters", "wrappers", "envs", "agents", "analysis", "sos"]),
]


def test_the_command_page_is_what_the_source_gives():
    page = runpy.run_path(str(DOCS / "tools/commands.py"))["page"]()
    assert (DOCS / "commands.md").read_text(encoding="utf-8") == page, "Run `make docs`, and commit docs/commands.md."


@pytest.mark.parametrize("package", PACKAGES)
def test_each_public_name_is_on_a_generated_page(package):
    pages = "".join(path.read_text(encoding="utf-8") for path in DOCS.glob("api/*.md"))
    shown = set(re.findall(r"^::: \S+\.(\w+)$", pages, re.MULTILINE))
    assert sorted(set(importlib.import_module(package).__all__) - shown) == []


def test_the_config_page_has_each_training_setting():
    section = (DOCS / "config.md").read_text(encoding="utf-8").partition("\n## [train]\n")[2].partition("\n## ")[0]
    assert [key for key in SettingsTable.model_fields if f"`{key}`" not in section] == []
