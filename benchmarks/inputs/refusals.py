"""Measure the time and memory that it takes to refuse input past a limit: `python -m benchmarks.inputs.refusals`.

Each case runs in a forked process of its own, under a cap of 10 s of CPU time and 1 GB more memory. Linux only.
"""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from safe_shield.config.schema import load_config
from safe_shield.errors import InputError

SYSTEM = '[system]\nstates = ["x"]\ninputs = ["u"]\ndynamics = ["u"]\n'


def barriers(*texts: str) -> str:
    return f"{SYSTEM}[shield]\nbarriers = {list(texts)}\n"


def chain(step: str) -> str:
    return (
        barriers("x")
        + '[system.parameters]\na0 = "x"\n'
        + "".join(f'a{k + 1} = "{step.replace("a", f"a{k}")}"\n' for k in range(99))
    )


def cases() -> Iterator[tuple[str, str]]:
    yield "9^9^9^9", barriers("9^9^9^9")
    yield "((9^999)^999)^999", barriers("((9^999)^999)^999")
    yield "1e999999999", barriers("1e999999999")
    yield "exp(exp(exp(100)))", barriers("sin(exp(exp(exp(100))))")
    yield "a million brackets", barriers("(" * 10**6)
    yield "a million digits", barriers("9" * 10**6)
    yield "a million terms", barriers("x+" * 10**6 + "x")
    yield "2,000 long barriers", barriers(*["x+" * 900 + "x"] * 2000)
    yield "100,000 barriers", barriers(*["x"] * 100_000)
    yield "parameters that double", chain("sin(a) + cos(a)")
    yield "parameters that square", chain("a^2")
    yield "(u + x + 1)^1000", barriers("x").replace('dynamics = ["u"]', 'dynamics = ["(u + x + 1)^1000"]')
    yield "a key of a million parts", "a." * 10**6 + "a = 1"
    yield "lists 100,000 deep", "a = " + "[" * 10**5
    yield "a million values", "a = [" + "1," * 10**6 + "]"
    yield "four million quotes", '"' * 4 * 10**6
    yield "four million spaces", "a" + " " * 4 * 10**6 + "b"
    yield "90,000 tables", "".join(f"[a{k}.b.c.d.e.f.g.h.i.j.k.l.m.n.o]\n" for k in range(90_000))
    yield "1,300 tables", "".join(f"[a{k}.b.c.d.e.f.g.h.i.j.k.l.m.n.o]\n" for k in range(1300))
    yield "a file of 20 MB", "#" * 20 * 2**20


def megabytes(field: str) -> float:
    return (
        next(int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if field in line)
        / 1024
    )


def refuse(name: str, path: Path) -> int:
    """Read a config under the caps, and return 0 if it is refused."""
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
    resource.setrlimit(resource.RLIMIT_AS, (int(megabytes("VmSize") + 1024) * 2**20,) * 2)
    start, memory = time.process_time(), megabytes("VmHWM")
    try:
        config = load_config(path)
        config.build_system().parse_list(config.shield.barriers if config.shield else [], "barriers")
    except InputError as error:
        cost = f"{time.process_time() - start:5.2f} s {megabytes('VmHWM') - memory:4.0f} MB"
        print(f"{name:26}{cost}  {str(error).removeprefix(f'{path}: ')[:80]}", flush=True)
        return 0
    return 1


def main() -> int:
    load_config("linear").build_system()
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, text in cases():
            (path := Path(folder, "config.toml")).write_text(text)
            if (child := os.fork()) == 0:
                status = 1
                try:
                    status = refuse(name, path)
                finally:
                    os._exit(status)
            if os.waitpid(child, 0)[1]:
                failures += 1
                print(f"{name:26}NOT REFUSED within the caps", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main())
