"""Write a design as a config, a certificate and a picture."""

import math
from pathlib import Path
from typing import Any

from safe_shield.config.schema import ConfigLike, dump_config, load_config
from safe_shield.core.files import output_folder, write_all
from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.sos.algebra.polynomials import constant_term, number_text
from safe_shield.sos.proofs.certificate import Certificate, CertificateError
from safe_shield.sos.verification import verify

FILES = {"config": "shield.toml", "certificate": "certificate.json", "picture": "design.png"}
_HEADER = "# Written by `safe-shield design`, which makes [shield] again from [system] and [design].\n"
_KEPT_SHIELD_KEYS = ("p", "beta", "solver", "weights")


def shield_arguments(certificate: Certificate) -> dict[str, Any]:
    """Return the arguments of the Shield that a design's certificate is about."""
    problem, statement = certificate._problem, certificate.statement
    assert problem.gamma is not None and problem.lyapunov is not None
    rate = problem.gamma.leading_coefficient() / problem.lyapunov.leading_coefficient()
    arguments = {
        "barriers": [chain[0] for chain in statement["chains"]],
        "lyapunov": statement["lyapunov"],
        "gamma": f"{number_text(rate)}*({statement['lyapunov']})",
    }
    if problem.alpha:
        arguments["alpha"] = statement["alpha"]
    if any(problem.pinned):
        arguments["goal"] = [float(constant_term(aim)) for aim in problem.goal]
    return arguments


def _system_table(shield: Shield, statement: dict[str, Any]) -> dict[str, Any]:
    system = shield.system
    dynamics = [
        " + ".join([drift, *(f"({gain})*{u}" for gain, u in zip(row, system.inputs, strict=True) if gain != "0")])
        for drift, row in zip(statement["drift"], statement["gain"], strict=True)
    ]
    table = {"states": system.states, "inputs": system.inputs, "dynamics": dynamics, "integrator": system.integrator}
    table |= {"sensor_error": system.sensor_error.tolist()} if system.sensor_error.any() else {}
    table |= {"angles": system.angles} if system.angles else {}
    return table | {
        key: getattr(system, key).tolist() for key in ("input_low", "input_high", "disturbance") if statement[key]
    }


def _starts(earlier: list[Any], replaced: dict[str, Any], certificate: Certificate) -> list[Any]:
    """Return an environment's start set, narrowed to the certified set, without what an earlier design put there."""
    statement, level = certificate.statement, certificate.level
    old = replaced.get("barriers", []), f" - ({replaced.get('lyapunov')})"
    sides = [side for side in earlier if side not in old[0] and not str(side).endswith(old[1])]
    barriers = [chain[0] for chain in statement["chains"]]
    if level == math.inf:
        return list(dict.fromkeys([*sides, *barriers]))
    below = [f"{level!r} - ({statement['lyapunov']})"] if level else []
    return list(dict.fromkeys([*sides, *statement["region"], *barriers, *below]))


def config_tables(
    shield: Shield, certificate: Certificate, settings: dict[str, Any], base: ConfigLike | None
) -> dict[str, Any]:
    """Return a config with the designed shield, the settings that made it, and the other tables of `base`."""
    statement = certificate.statement
    tables = {"system": _system_table(shield, statement)} if base is None else load_config(base).arguments()
    replaced = tables.get("shield", {})
    kept = {key: replaced[key] for key in _KEPT_SHIELD_KEYS if key in replaced}
    tables |= {"shield": shield_arguments(certificate) | kept, "design": settings}
    env = tables.get("env")
    if env is not None and "id" not in env:
        env["start_set"] = _starts(env.get("start_set", []), replaced, certificate)
        env.setdefault("safe_set", settings["safe_set"])
    return {"system": tables["system"], "design": settings, "shield": tables["shield"]} | tables


def write_design(
    shield: Shield, certificate: Certificate, settings: dict[str, Any], folder: Path, base: ConfigLike | None
) -> dict[str, Path]:
    """Write the three files, after checking that the config, as it will be read, is what the certificate proves."""
    from safe_shield.sos.synthesis.picture import draw

    folder, tables = output_folder(folder, FILES.values()), config_tables(shield, certificate, settings, base)
    try:
        sets = {name: settings[name] for name in ("region", "safe_set")}
        verify(Shield.from_config(tables), certificate=certificate, strict=bool(settings.get("strict")), **sets)
    except CertificateError as error:
        raise InputError(f"base: {error} Give the config of the system that was designed for.") from None
    contents: dict[str, str | bytes] = {
        FILES["config"]: _HEADER + dump_config(tables),
        FILES["certificate"]: certificate.dumps(),
        FILES["picture"]: draw(shield, certificate),
    }
    return dict(zip(FILES, write_all(folder, contents), strict=True))
