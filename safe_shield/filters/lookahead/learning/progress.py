"""Show how far learning has got."""

import contextlib
import time
from collections.abc import Callable, Iterator

Report = Callable[[str, float, str], None]
"""Told the stage, the share of it that is done, and a note."""
_QUIET_SECONDS = 15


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
    written = time.monotonic()

    def report(stage: str, share: float, note: str) -> None:
        nonlocal written
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=1, note=note)
        bars.update(tasks[stage], completed=share, note=note)
        if not console.is_terminal and (share == 1 or time.monotonic() - written > _QUIET_SECONDS):
            console.print(f"{stage} {share:.0%}: {note}", soft_wrap=True)
            written = time.monotonic()

    with bars if console.is_terminal else contextlib.nullcontext():
        yield report
