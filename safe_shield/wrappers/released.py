"""Open the pickles of release 0.1.0, whose wrappers kept their episodes in other objects.

Such a wrapper is built anew from its options, and takes its episode over from what is left of those objects.
"""

import functools
from typing import Any, NamedTuple


class Settings(NamedTuple):
    """A released wrapper's options."""

    shield: Any
    actuator: Any
    dt: float
    step_check: bool
    on_infeasible: str
    correction_penalty: float
    escape_deadlock: bool


class Remains:
    """The attributes of an object whose class is gone, or as `state` whatever else it saved."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {"state": state})


class Probe:
    """Stood in for the `step` and `reset` of a sub-environment."""

    _step: Any
    _reset: Any

    def step(self, action: Any) -> Any:
        return self._step(action)

    def reset(self, **arguments: Any) -> Any:
        return self._reset(**arguments)


_GONE = ("_settings", "_supervisor", "_penalty", "_safe_reset", "_reader", "_views", "_return", "_shape", "_dtype")
_REBUILT = ("env", "_saved_kwargs", "_cached_spec", "_tracker", "_inner")


def carry_over(wrapper: Any, saved: dict[str, Any]) -> None:
    """Give a rebuilt wrapper the tallies, the warnings given, the detours and the other attributes that were saved."""
    tallies, resolution, wrapper._ledger.warned, escape = saved["_supervisor"].state
    wrapper._ledger.bound.__setstate__((tallies, resolution, escape))
    vars(wrapper).update({name: value for name, value in saved.items() if name not in _GONE + _REBUILT})


def remove_probes(source: Any) -> list[Any]:
    """Give the sub-environments of a saved source their own methods back, and return the probes."""
    probes = source._probes._local if hasattr(source, "_probes") else []
    for probe in probes:
        own = vars(probe._env)
        own.pop("_shield_probe", None)
        for name, method in (("step", probe._step), ("reset", probe._reset)):
            own[name] = method
            if isinstance(method, functools.partial) and method.func is getattr(type(probe._env), name):
                del own[name]
    return probes


def carry_tracking(tracker: Any, old: Any, probes: list[Any]) -> None:
    """Give a rebuilt vector wrapper the pending autoresets, and the way in which the states were found."""
    tracker.live, tracker.started = ~old.resetting, bool(old.reached.size)
    vars(tracker.source).update({name: vars(old.source).get(name) for name in ("_observation", "_layout")})
    for probe, site in zip(probes, tracker.source.subenvs.local if probes else [], strict=True):
        site.last, site.stepped, site.unread = (probe._observation,), probe._stepped, probe._unread
        if probe._reader is not None:
            site.reader = probe._reader
        if probe._tap is not None:
            vars(probe._tap)["_tapped"] = vars(probe._tap).pop("raw", None)
