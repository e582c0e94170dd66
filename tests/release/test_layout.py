"""Files may move, but released paths still import, and nothing drops out of the wheel or of a kernel's hash."""

import ast
import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import safe_shield
from safe_shield import moved
from safe_shield.envs import simulator
from safe_shield.filters.qp import kernel

ROOT = Path(__file__).parents[2]


def test_every_released_module_imports():
    """In a process of its own, since importing the kernel's modules sets numba up."""
    script = "import importlib, sys\nfor name in sys.argv[1:]: assert importlib.import_module(name).__file__, name"
    names = (ROOT / "tests/fixtures/modules.txt").read_text(encoding="utf-8").split()
    subprocess.run([sys.executable, "-c", script, *names], check=True)


def test_an_old_path_gives_the_very_module_that_replaced_it():
    from safe_shield.config import schema
    from safe_shield.filters.kernel import records
    from safe_shield.model import config

    assert config is schema and config.__name__ == "safe_shield.config.schema"
    assert records is importlib.import_module("safe_shield.filters.qp.kernel.records")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("safe_shield.model.never_there")


@pytest.mark.parametrize(
    ("package", "name"),
    [
        ("agents.evaluation", "evaluate"),
        ("agents.policies", "make_policy"),
        ("agents.training", "train"),
        ("analysis.paper", "reproduce"),
        ("envs.checking", "check"),
        ("sos.synthesis", "design"),
        ("wrappers.vector", "VectorShieldWrapper"),
    ],
)
def test_a_module_that_became_a_package_keeps_its_names(package, name):
    module = importlib.import_module(f"safe_shield.{package}")
    assert getattr(module, name) is getattr(getattr(safe_shield, package.split(".")[0]), name)
    assert not hasattr(module, "never_there")


@pytest.mark.parametrize(("old", "new"), moved.NAMES.items())
def test_a_pickle_finds_what_was_renamed(old, new):
    def unpickled(path):
        module, _, name = path.rpartition(".")
        return pickle.loads(f"csafe_shield.{module}\n{name}\n.".encode())

    assert unpickled(old) is unpickled(new)


@pytest.mark.parametrize("package", ["safe_shield", "envs", "agents"])
def test_every_folder_of_source_is_a_package(package):
    """The check of the import layers would pass over any other."""
    assert [path for path in (ROOT / package).rglob("*.py") if not path.with_name("__init__.py").exists()] == []


@pytest.mark.parametrize("compiled", [kernel.KERNEL, simulator.KERNEL], ids=["shield", "simulator"])
def test_a_kernel_s_hash_covers_all_that_it_imports(compiled):
    """Otherwise a change to that file would leave stale machine code in the cache."""
    sources = [path for path in compiled._sources if path.parent.name != "native"]
    imported = {
        node.module
        for path in sources
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("safe_shield")
    }
    files = {Path(importlib.util.find_spec(name).origin) for name in imported | {compiled._module}}
    assert files - set(compiled._sources) == set()
