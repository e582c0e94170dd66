"""Keep the paths of released modules and classes working, since programs import them and pickles name them.

Paths are given below `safe_shield`. A module that is gone needs only its line here. One that still exists, but has lost
a name or has become a package, also sets `__getattr__ = forwarder(__name__)`.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOT = "safe_shield."


def _moved(old: str, new: str, modules: str) -> dict[str, str]:
    return {f"{old}.{module}": f"{new}.{module}" for module in modules.split()}


# A released module, and the module that holds its names today.
MODULES = {
    **_moved("model", "core", "arrays files limits names"),
    **_moved("model", "config", "tables toml_text"),
    **_moved("model", "model.formulas", "affine algebra expressions grammar hyperbolic kinks tokens"),
    **_moved("model", "model.codegen", "compiled emit intervals"),
    **_moved("filters", "filters.qp", "barriers batch external functions methods problem runner shield workspace"),
    **_moved("wrappers", "wrappers.vector", "sources"),
    **_moved("analysis", "analysis.plots", "extent layers picture slices"),
    **_moved("sos", "sos.algebra", "affine bases equations geometry polynomials"),
    **_moved("sos", "sos.proofs", "certificate conditions problem program proof prover reach storage workload"),
    **_moved("sos", "sos.synthesis", "algorithm export pairs picture proposal"),
    **_moved("agents", "agents.evaluation", "animation outputs plots report scenario scene traces"),
    **_moved("agents", "agents.policies", "episodes loading models"),
    **_moved("agents", "agents.training", "callback checkpoints learners logbook runs scaling settings tally trainer"),
    **_moved("agents", "agents.sweeps", "grid jobs"),
    **_moved("filters.kernel", "filters.qp.kernel", "active_set check closed_form curve cuts entries"),
    **_moved("filters.kernel", "filters.qp.kernel", "folding last_resort lyapunov_model observe predict"),
    **_moved("filters.kernel", "filters.qp.kernel", "proposal qp records search tube vectors"),
    "model.config": "config.schema",
    "wrappers.escape": "filters.qp.escape",
    "wrappers.probe": "wrappers.released",
    "wrappers.setup": "wrappers.stack",
    "wrappers.supervisor": "wrappers.released",
    "wrappers.tracker": "wrappers.vector.autoreset",
    "filters.engine": "filters.qp.pool",
    "filters.kernel": "filters.qp.kernel",
    "wrappers.vector": "wrappers.vector.wrapper",
    "analysis.paper": "analysis.paper.api",
    "analysis.paper_claims": "analysis.paper.claims",
    "analysis.paper_figures": "analysis.paper.figures",
    "analysis.paper_runs": "analysis.paper.experiments",
    "analysis.paper_table": "analysis.paper.table",
    "sos.synthesis": "sos.synthesis.api",
    "envs.checking": "envs.checking.api",
    "envs.check_causes": "envs.checking.causes",
    "envs.check_edge": "envs.checking.edge",
    "envs.check_model": "envs.checking.model",
    "envs.check_report": "envs.checking.report",
    "envs.check_rollouts": "envs.checking.rollouts",
    "agents.evaluation": "agents.evaluation.api",
    "agents.policies": "agents.policies.builtin",
    "agents.training": "agents.training.api",
    "agents.sweeping": "agents.sweeps.api",
}

# A released class or function that was renamed or has left its module, and its path today.
NAMES = {
    "agents.report.Tally": "agents.evaluation.report.EpisodeTotals",
    "analysis.paper_claims.Claim": "analysis.paper.claims.PaperClaim",
    "filters.engine.Engine": "filters.qp.pool.WorkspacePool",
    "filters.problem.Problem": "filters.qp.problem.Formulation",
    "filters.runner.Runner": "filters.qp.runner.KernelRunner",
    "model.arrays.choice": "core.arrays.require_choice",
    "model.arrays.positive": "core.arrays.require_positive",
    "model.arrays.whole": "core.arrays.require_whole",
    "model.dynamics.Callables": "model.callables.Callables",
    "model.dynamics._unpickle_callables": "model.callables._unpickled",
    "wrappers.probe.Probes": "wrappers.released.Remains",
    "wrappers.setup.Settings": "wrappers.released.Settings",
    "wrappers.single._Views": "wrappers.released.Remains",
    "wrappers.supervisor.Supervisor": "wrappers.released.Remains",
    "wrappers.tracker.Tracker": "wrappers.vector.autoreset.AutoresetTracker",
    "sos.conditions.Condition": "sos.proofs.conditions.Inequality",
    "sos.program.Program": "sos.proofs.program.SosProgram",
    "sos.program.Shape": "sos.proofs.program.IdentityDegrees",
    "sos.prover.Plan": "sos.proofs.prover.DegreePlan",
}


def forwarder(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for `module` that finds its released names where they are today."""
    old = module.removeprefix(_ROOT)

    def find(name: str) -> Any:
        if path := NAMES.get(f"{old}.{name}"):
            return _load(path)
        if old in MODULES and not name.startswith("__") and not _has_submodule(module, name):
            return _load(f"{MODULES[old]}.{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _load(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(_ROOT + module), name)


def _has_submodule(module: str, name: str) -> bool:
    """`from package import submodule` first asks for an attribute, and that must not import another module."""
    return hasattr(sys.modules[module], "__path__") and importlib.util.find_spec(f"{module}.{name}") is not None


class _Importer:
    """Imports a released module that no longer exists, as the very module that replaced it, with its old names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix(_ROOT)
        if old == name or old not in MODULES or MODULES[old].startswith(f"{old}."):
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_ROOT)
        current = importlib.import_module(_ROOT + MODULES[old])
        for released, path in NAMES.items():
            home, _, name = released.rpartition(".")
            if home == old:
                vars(current).setdefault(name, _load(path))
        sys.modules[module.__name__] = current


def serve_released_modules() -> None:
    """Let the old paths be imported. This goes first, since an emptied folder would pass for a package."""
    sys.meta_path.insert(0, _Importer())
