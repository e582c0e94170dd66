"""The table [shield] of a config whose kind is "lookahead"."""

from typing import Literal

from safe_shield.config.schema import Config, Formula
from safe_shield.config.tables import Table, parse_table
from safe_shield.errors import InputError
from safe_shield.filters.lookahead.shield import LookaheadShield
from safe_shield.filters.lookahead.storage import from_bytes


class LookaheadTable(Table):
    """A saved shield, or the arguments of `LookaheadShield`, or both: then the arguments replace the saved ones.

    Reading a config puts the content of `file` in `stored`.
    """

    file: str | None = None
    stored: str | None = None
    barriers: list[str] | None = None
    backup: Formula | list[Formula] | None = None
    horizon: int | None = None
    home: list[str] | None = None
    avoid_termination: bool | None = None
    noise: int | Literal["foresee"] | None = None
    tries: int | None = None
    termination_cost: float | None = None


def from_config(config: Config) -> LookaheadShield:
    """Return the config's shield."""
    arguments = parse_table(LookaheadTable, config.shield_arguments(), "shield", config.source).arguments()
    for key in ("sensor_error", "angles", "disturbance"):
        if getattr(config.system, key, None) is not None:
            raise InputError(
                f"{config.source}: system.{key}: a look-ahead shield copies the environment, and has no model to "
                "declare that in. Leave it out, and keep a margin in the barriers."
            )
    file, stored = arguments.pop("file", None), arguments.pop("stored", None)
    with config.located("shield"):
        if stored is None:
            for key in ("backup", "horizon"):
                if key not in arguments:
                    raise InputError(f"{key}: missing. Add it, or give the `file` that `safe-shield learn` wrote.")
            return LookaheadShield(**arguments)
        try:
            shield = from_bytes(stored.encode(), None)
        except InputError as error:
            raise InputError(f"file: {file or 'stored'}: {error}") from None
        if arguments.keys() <= {"termination_cost"}:  # That changes nothing that was tested.
            arguments["evidence"] = shield.evidence
        return shield.replace(**arguments)
