"""Results that survive an interruption: one line of JSON for each finished piece of work."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Results:
    """`get(key, work)` returns what an earlier run stored under `key`, or else does the work and stores it."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self._path = path

    def get(self, key: str, work: Callable[[], Any]) -> Any:
        for line in self._path.read_text().splitlines():
            if line.endswith("}") and (record := json.loads(line))["key"] == key:
                return record["value"]
        value = work()
        with self._path.open("a") as file:
            file.write("\n" + json.dumps({"key": key, "value": value}) + "\n")
        return value
