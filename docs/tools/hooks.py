"""What MkDocs needs to build the site from pages that are written to be read in the repository."""

import html
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_installed = tempfile.TemporaryDirectory(prefix="safe-shield-docs-")


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """Give mkdocstrings the installed layout, since it cannot follow the mapping of envs/ and agents/."""
    package = Path(_installed.name, "safe_shield")
    shutil.rmtree(package, ignore_errors=True)
    for source, target in (("safe_shield", ""), ("envs", "envs"), ("agents", "agents")):
        shutil.copytree(ROOT / source, package / target, ignore=shutil.ignore_patterns("__pycache__"))
    config.plugins["mkdocstrings"].config["handlers"]["python"]["paths"] = [_installed.name]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Make the README the front page, and give each example script a page."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for script in sorted((ROOT / "examples").glob("*.py")):
        content = f"# `examples/{script.name}`\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{script.stem}.md", content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links to example scripts at their pages."""
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Turn formulas into MathML, which browsers draw with no script."""

    def mathml(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2]).strip()
        return f'<{tag} class="formula">{convert(latex, display="block" if tag == "div" else "inline")}</{tag}>'

    return FORMULA.sub(mathml, content)
