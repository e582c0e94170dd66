"""safe-shield verify"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from safe_shield.cli.common import NEGATIVE_FINDING, JsonOption, print_json, print_table, say
from safe_shield.core.files import output_folder
from safe_shield.errors import InputError

if TYPE_CHECKING:
    from safe_shield.config.schema import Config
    from safe_shield.model import ControlAffineSystem
    from safe_shield.sos import Verification


def command(
    target: Annotated[
        str, typer.Argument(metavar="CONFIG", help="A bundled config's name, a TOML file, or a certificate's .json.")
    ],
    region: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="Where the conditions must hold: an inequality, or a formula that is ≥ 0 inside. Repeat it for "
            "several sides. The default is from [design], or else all states.",
        ),
    ] = None,
    safe_set: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FORMULA",
            help="A set that must hold every state that the barriers allow, in the same form. The default is "
            "from [design], or else from [env].",
        ),
    ] = None,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict", help="Also check that one input meets every condition with no slack, at every safe state."
        ),
    ] = False,
    certificate: Annotated[
        str | None, typer.Option(metavar="FILE", help="Check this certificate against CONFIG, and solve nothing.")
    ] = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the proofs to this new .json file.")] = None,
    degree: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The degree of the controllers that the proofs use. By default it rises from 1."
        ),
    ] = None,
    solver: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="An installed semidefinite solver of cvxpy. The default is Clarabel."),
    ] = None,
    max_size: Annotated[
        int | None,
        typer.Option(metavar="N", help="The most rows of a matrix in the semidefinite program. The default is 100."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Prove or refute that a shield's barriers and Lyapunov function are valid.

    Or check a saved certificate, in exact arithmetic. It takes only a shield of the kind "qp", and can prove only
    polynomials. It exits with 0 only if every check is verified, and otherwise with 1.
    """
    from safe_shield.sos import CertificateError, verify_certificate

    given: dict[str, Any] = {
        "region": region,
        "safe_set": safe_set,
        "strict": strict or None,
        "degree": degree,
        "solver": solver,
    }
    given |= {"max_size": max_size, "certificate": certificate and _located(certificate)}
    options = {name: value for name, value in given.items() if value is not None}
    if save is not None:
        save = output_folder(save.parent, [save.name]) / save.name
        if save.suffix.lower() != ".json":
            raise InputError(f"--save: {save} does not end in .json, by which verify knows a certificate. Rename it.")
    saved, notes = target.lower().endswith(".json"), list[str]()
    if saved and options:
        option = next(iter(options)).replace("_", "-")
        raise InputError(f"--{option} needs a config: a certificate states its own problem. Use CONFIG --certificate.")
    try:
        result = verify_certificate(_located(target)) if saved else _verify_config(target, options, notes)
    except CertificateError as error:
        if as_json:
            print_json({"verdict": "unknown", "rejected": str(error), "checks": {}})
        raise
    if save is not None and result.certificate is not None:
        notes.append(f"Wrote {result.certificate.save(save)}, which proves {', '.join(result.certificate.proved)}.")
    elif save is not None:
        notes.append(f"Nothing was proved, so {save} was not written.")
    if as_json:
        print_json(_report(result) | {"notes": notes})
    else:
        _show(result, target, notes, with_statement=saved)
    if result.verdict != "verified":
        raise typer.Exit(NEGATIVE_FINDING)


def _located(name: str) -> Path:
    """Return the path of a file, or of the bundled certificate that has this name."""
    from safe_shield.config.schema import bundled_configs

    bundled = {f"{stem}.certificate.json": path for stem, path in bundled_configs().items()}
    return bundled[name].with_name(name) if name in bundled and not Path(name).exists() else Path(name)


def _verify_config(name: str, options: dict[str, Any], notes: list[str]) -> "Verification":
    from safe_shield.config.schema import load_config
    from safe_shield.filters import Shield
    from safe_shield.sos import verify
    from safe_shield.sos.settings import design_table
    from safe_shield.sos.translate import parse_set

    config = load_config(name)
    config.require_qp("verify")
    table, shield = design_table(config), Shield.from_config(config)
    system = shield.system
    with config.located("design"):
        sets: dict[str, Any] = {key: parse_set(system, getattr(table, key), key) for key in ("region", "safe_set")}
    if config.env is not None and not sets["safe_set"]:
        with config.located("env"):
            sets["safe_set"] = parse_set(system, config.env.safe_set, "safe_set")
    notes += limit_notes(config, system)
    return verify(shield, **(sets | options))


def limit_notes(config: "Config", system: "ControlAffineSystem") -> list[str]:
    """Say so if the environment may allow less input than a proof counts on."""
    from safe_shield.core.arrays import per_name

    env, remedy = config.env, "Only input_low and input_high of [system] count in a proof."
    if env is None:
        return []
    if env.id is not None:
        return [f"The action space of {env.id} was not read. {remedy}"]
    with config.located("env"):
        low = per_name(env.action_low, system.inputs, "action_low", -math.inf)
        high = per_name(env.action_high, system.inputs, "action_high", math.inf)
    if (low > system.input_low).any() or (high < system.input_high).any():
        return [f"The action limits of [env] are narrower than those that were counted. {remedy}"]
    return []


def _report(result: "Verification") -> dict[str, Any]:
    return {
        "verdict": result.verdict,
        "counterexample": result.counterexample,
        "checks": {name: vars(check) for name, check in result.checks.items()},
        "level": result.level,
        "holds_on_all_of_b": result.level == math.inf,
        "statement": result.certificate and result.certificate.statement,
    }


def reach_text(level: float | None) -> str:
    """Say where a guarantee holds."""
    if level is None:
        return "only while the state stays in the region"
    return "on all of B" if level == math.inf else f"from every state of B in the region with V < {level:g}"


def _show(result: "Verification", title: str, notes: list[str], with_statement: bool) -> None:
    if with_statement and result.certificate is not None:
        statement = result.certificate.statement.items()
        print_table("The certificate is about", ["part", "value"], [(k, _flat(v)) for k, v in statement if v])
    rows = []
    for name, check in result.checks.items():
        state = () if check.counterexample is None else check.counterexample
        place = f"at ({', '.join(f'{value:.10g}' for value in state)}): " if len(state) else ""
        rows.append((name, check.verdict, place + check.detail))
    print_table(title, ["check", "verdict", "detail"], rows)
    say(f"Verdict: {result.verdict}.")
    if result.verdict == "verified":
        say(f"The guarantee holds {reach_text(result.level)}.")
    for note in notes:
        say(note)


def _flat(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {item}" for key, item in value.items())
    if isinstance(value, list):
        return "\n".join(", ".join(item) if isinstance(item, list) else item for item in value)
    return str(value)
