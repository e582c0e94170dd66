"""The kinds of shield that a config can name as `[shield] kind`."""

from collections.abc import Callable

from safe_shield.config.schema import LOOKAHEAD, QP, REACHABILITY, Config, ConfigLike, load_config
from safe_shield.core.names import folded, quoted, suggestion
from safe_shield.errors import InputError
from safe_shield.filters.lookahead import config as lookahead
from safe_shield.filters.protocol import SafetyFilter, checked_filter
from safe_shield.filters.qp.shield import Shield
from safe_shield.filters.reachability import config as reachability

_BUILT_IN: dict[str, Callable[[Config], SafetyFilter]] = {
    QP: Shield.from_config,
    LOOKAHEAD: lookahead.from_config,
    REACHABILITY: reachability.from_config,
}
_REGISTERED: dict[str, Callable[..., SafetyFilter]] = {}


def register_filter(kind: str, build: Callable[..., SafetyFilter]) -> None:
    """Let configs name a filter of your own as their `kind`, in the table `[shield]`.

    On the command line, `--import MODULE` imports the module that calls this.

    Args:
        kind: The name. Registering a name again replaces the earlier filter.
        build: A class or a function that returns a `SafetyFilter`. It gets the table's other keys as keyword arguments.

    Raises:
        InputError: If `kind` is empty or built in (`"qp"`, `"reachability"`, `"lookahead"`), or `build` cannot be
            called.
    """
    if not isinstance(kind, str) or not folded(kind) or folded(kind) in _BUILT_IN or not callable(build):
        raise InputError(f"register_filter: give a name other than {', '.join(_BUILT_IN)}, and a class or a function.")
    _REGISTERED[folded(kind)] = build


def load_filter(config: ConfigLike) -> SafetyFilter:
    """Build the shield of a config, whatever its kind.

    A safe set that has no saved file is computed on first use, and kept in the cache. If its config leaves the step
    or the input limits to a registered environment, one is made to read them from.

    Args:
        config: A bundled config's name, the path of a TOML file, or a dictionary of the same tables.

    Returns:
        A `Shield`, a `ReachabilityShield`, a `LookaheadShield`, or a filter that `register_filter` named.

    Raises:
        InputError: If the config is bad, or its kind is unknown.

    Examples:
        >>> from safe_shield.filters import load_filter
        >>> type(load_filter("hopper")).__name__
        'LookaheadShield'
    """
    config = load_config(config)
    if config.kind in _BUILT_IN:
        return _BUILT_IN[config.kind](config)
    if config.kind not in _REGISTERED:
        known = [*_BUILT_IN, *_REGISTERED]
        raise InputError(
            f"{config.source}: shield.kind: {quoted(config.kind)} is not one of {', '.join(known)}."
            f"{suggestion(config.kind, known)} If a module of yours registers it, run: safe-shield --import MODULE ..."
        )
    try:
        return checked_filter(_REGISTERED[config.kind](**config.shield_arguments()))
    except (TypeError, InputError) as error:
        raise InputError(f"{config.source}: shield: {error}") from error
