"""Show how far long work has got."""

import contextlib
import time
from collections.abc import Callable, Iterator

Report = Callable[[str, float, str], None]
"""Told the stage, the share of it that is done, and a note."""
_QUIET_SECONDS = 15
_BRIEF_SECONDS = 3
"""Off a terminal, work that takes less than this writes nothing."""


@contextlib.contextmanager
def reporter(progress: bool | Report) -> Iterator[Report]:
    """Yield the user's own function, or one that draws bars on a terminal and writes occasional lines elsewhere."""
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True, highlight=False)
    columns = ("{task.description:<7}", BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), "{task.fields[note]}")
    bars = Progress(*columns, console=console)
    tasks: dict[str, TaskID] = {}
    began = written = time.monotonic()

    def report(stage: str, share: float, note: str) -> None:
        nonlocal written
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=1, note=note)
        bars.update(tasks[stage], completed=share, note=note)
        now = time.monotonic()
        due = now - began > _BRIEF_SECONDS if share == 1 else now - written > _QUIET_SECONDS
        if due and not console.is_terminal:
            console.print(f"{stage} {share:.0%}: {note}", soft_wrap=True)
            written = now

    with bars if console.is_terminal else contextlib.nullcontext():
        yield report
