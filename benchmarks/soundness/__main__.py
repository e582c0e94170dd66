"""Run a measure over many models.

python -m benchmarks.soundness faults faults.jsonl     steps called safe that are not; exits with 1 if there are any
python -m benchmarks.soundness missed missed.jsonl     `infeasible` steps that had a safe action
python -m benchmarks.soundness vectorised same.jsonl   vectorised answers that differ from plain ones; exits with 1 too

The file gets one line a model. Run the same command again to resume, or with --only and --cases to see a model's cases.
Use a new file for a changed shield. A model's number is its seed, and the steps follow from it.
"""

import argparse
import functools
import json
import math
import os
import sys
import zlib
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import safe_shield
from benchmarks.soundness.measures import faults, measure, missed, vectorised
from benchmarks.soundness.models import TEXTBOOK

# The measure, models, and steps a model.
DEFAULTS = {"faults": (faults, 2400, 5000), "missed": (missed, 200, 400), "vectorised": (vectorised, 150, 300)}
COLUMNS = {
    "faults": "models; refused; no safe start; steps; InputError; SolverError; safe; unsafe; level fault; undecided",
    "missed": "models; refused; steps; infeasible; examined; by judge; by shield; "
    "examined, inside; by judge, inside; by shield, inside",
    "vectorised": "models; refused; steps; settled; differing",
}
MISSED = {kind + where: "examined" + where for where in ("", ", inside") for kind in ("by judge", "by shield")}
SHARES = {"safe": "steps", "infeasible": "steps", **MISSED}


def summarize(records: list[dict[str, Any]], columns: list[str]) -> None:
    """Print the counts of each family, of all random models, and of the textbook ones."""
    totals: dict[str, Counter] = defaultdict(Counter)
    for record in records:
        textbook = record["family"] == "textbook"
        for group in (record["model"], "ALL TEXTBOOK") if textbook else (record["family"], "ALL RANDOM"):
            totals[group].update(record["counts"])
    table = [["", *columns]]
    for group in sorted(totals, key=lambda group: (group.isupper(), group in TEXTBOOK, group)):
        counts = totals[group]
        shares = {key: f" ({counts[key] / counts[whole]:.0%})" for key, whole in SHARES.items() if counts[whole]}
        table.append([group, *(f"{counts[key]:,.0f}{shares.get(key, '')}" for key in columns)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(map(str.rjust, row, widths)))


def estimate(records: list[dict[str, Any]]) -> None:
    """Print the missed shares of all infeasible steps. Few of a model's are examined, so each stands for several."""
    for group, textbook in (("random", False), ("textbook", True)):
        totals: Counter = Counter()
        for counts in (record["counts"] for record in records if (record["model"] in TEXTBOOK) == textbook):
            if counts.get("examined"):
                totals.update({key: count * counts["infeasible"] / counts["examined"] for key, count in counts.items()})
        shares = [f"{key} {totals[key] / totals[whole]:.1%}" for key, whole in MISSED.items() if totals[whole]]
        if shares:
            print(f"Estimated shares of all infeasible steps, on the {group} models: {'; '.join(shares)}")


def show(record: dict[str, Any], cases: int) -> None:
    """Print a model's first examples."""
    counts = {key: count for key, count in record["counts"].items() if key in {"examined", *SHARES}}
    for example in record["examples"][:cases]:
        print(f"\n# model {record['model']} ({record['family']}): {counts}\n{example}\n", flush=True)


def resume(path: Path, settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the finished records by model, and drop a last line that an interrupt cut short."""
    *lines, rest = (path.read_bytes() if path.exists() else b"").split(b"\n")
    opening = json.dumps(settings)[:-1].encode() + b","
    if not all(line.startswith(opening) for line in lines) or not opening.startswith(rest[: len(opening)]):
        sys.exit(f"{path} holds something other than a run with {settings}. Name a new file.")
    if rest:
        os.truncate(path, path.stat().st_size - len(rest))
    return {record["model"]: record for record in map(json.loads, lines)}


def fingerprint() -> int:
    """Return a checksum of the shield's sources."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(safe_shield.__file__).parent.rglob("*.py"))))


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Return the arguments, with the measure's defaults and the names of the models."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=DEFAULTS)
    parser.add_argument("output", type=Path)
    parser.add_argument("--models", type=int, help="how many random models, beside the textbook ones")
    parser.add_argument("--first", type=int, default=0, help="the number of the first random model")
    parser.add_argument("--only", nargs="+", metavar="MODEL", help=f"just these: numbers, or {', '.join(TEXTBOOK)}")
    parser.add_argument("--steps", type=int, help="steps a model; for faults, those with a safe status")
    parser.add_argument("--seconds", type=float, help="for faults: start no new round once a shield has used this time")
    parser.add_argument("--cases", type=int, help="the most cases to print for each model")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args(argv)
    _, models, steps = DEFAULTS[arguments.measure]
    for name, default in (("models", models), ("steps", steps), ("cases", 3 if arguments.measure == "faults" else 1)):
        if getattr(arguments, name) is None:
            setattr(arguments, name, default)
    if min(arguments.steps, arguments.jobs, 1 if arguments.seconds is None else arguments.seconds) <= 0:
        parser.error("--steps, --seconds and --jobs must be above 0.")
    numbers = range(arguments.first, arguments.first + arguments.models)
    arguments.names = list(dict.fromkeys(arguments.only or [*TEXTBOOK, *map(str, numbers)]))
    for name in arguments.names:
        if name not in TEXTBOOK and not name.isdecimal():
            parser.error(f"there is no model {name}. Give a number from 0, or one of {', '.join(TEXTBOOK)}.")
    return arguments


def main(argv: list[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments, version = parse(argv), fingerprint()
    settings = {"format_version": 1} | {name: getattr(arguments, name) for name in ("measure", "steps", "seconds")}
    done = resume(arguments.output, settings)
    print(f"Testing {Path(safe_shield.__file__).parent}", file=sys.stderr)
    work = functools.partial(
        measure, DEFAULTS[arguments.measure][0], arguments.steps, seconds=arguments.seconds or math.inf
    )
    with ProcessPoolExecutor(arguments.jobs) as pool, arguments.output.open("a") as file:
        fresh = pool.map(work, [name for name in arguments.names if name not in done])
        for count, name in enumerate(arguments.names, 1):
            try:
                if name not in done:
                    done[name] = settings | {"shield": version} | next(fresh)
                    print(json.dumps(done[name]), file=file, flush=True)
                show(done[name], arguments.cases)
            except BaseException as error:
                pool.shutdown(cancel_futures=True)
                error.add_note(f"The run stopped at model {name}.")
                raise
            if count % 100 == 0:
                print(f"{count} of {len(arguments.names)} models", file=sys.stderr, flush=True)
    records = [done[name] for name in arguments.names]
    summarize(records, [*COLUMNS[arguments.measure].split("; "), "shield s", "search s"])
    estimate(records)
    if stale := sum(record["shield"] != version for record in records):
        print(
            f"{stale} of these models were run with ANOTHER VERSION of the shield. To test this one, name a new file."
        )
    return int(any(record["counts"].get(kind) for record in records for kind in ("unsafe", "level fault", "differing")))


if __name__ == "__main__":
    sys.exit(main())
