"""Feed the certificate reader damaged files. It must refuse each quickly, with one of its own errors.

python -m benchmarks.sos.fuzz [--cases 10000] [--seed 0]
"""

import argparse
import collections
import copy
import json
import random
import time
from collections.abc import Iterator
from typing import Any

from safe_shield.errors import InputError
from safe_shield.filters import Shield
from safe_shield.model import ControlAffineSystem
from safe_shield.sos import Certificate, CertificateError, verify, verify_certificate

ODD_VALUES = [
    *(None, True, 0, -1, 1.5, 10**400, "", "x", "0", "-1", "1/0", "1e5", "٣", "1\n", "\ud800", [], {}, [[]], [None]),
    *("9" * 5000, "1/" + "7" * 5000, "-" + "9" * 30000, [{}] * 500, [[{}]] * 100, {"0 0": "1"}, {"0 0": "-1"}),
    *({"64 0": "1"}, {"32 32": "9" * 4000}, {"0 0": "1/" + "3" * 400}, {"0 0": "9" * 400}, {"-1 0": "1"}, {"0": "1"}),
    {f"{i} {j}": f"1/{2 * (i * 33 + j) + 1}" for i in range(33) for j in range(32)},
]


def seeds() -> Iterator[str]:
    """Yield certificates that between them use every field."""
    system = ControlAffineSystem(["p", "v"], ["u"], ["v", "u"], input_low=-50, input_high=50, disturbance=[0, 0.5])
    shields = [
        (Shield.from_config("linear"), {"region": "100 - x1^2 - x2^2", "safe_set": "x1^2 + (x2 - 4)^2 - 1"}),
        (
            Shield(system, ["3 - p"], "(p - 1)^2 + (p - 1)*v + v^2", gamma="((p - 1)^2 + v^2)/9"),
            {"region": "9 - p^2 - v^2"},
        ),
        (Shield.from_config("linear").replace(barriers=["1 - x1^2 - x2^2"]), {"strict": True}),
    ]
    for shield, options in shields:
        certificate = verify(shield, **options).certificate
        assert certificate is not None
        yield certificate.dumps()


def places(node: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each container in a JSON tree with each of its keys."""
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from places(node[key])


def kind(value: Any) -> Any:
    """Return what values share if one can stand in the other's place."""
    if isinstance(value, list):
        return list, kind(value[0]) if value else None
    return type(value), isinstance(value, dict) and tuple(key for key in value if key.isidentifier())


def damage(text: str, chance: random.Random) -> bytes:
    """Return the file with a few bytes or a few values changed."""
    if chance.random() < 0.15:
        start = chance.randrange(len(text))
        return (
            text[:start].encode() + chance.randbytes(chance.randrange(4)) + text[start + chance.randrange(9) :].encode()
        )
    data = json.loads(text)
    for _ in range(chance.choice([1, 1, 2, 4])):
        everywhere = list(places(data))
        problem = list(places(data.get("problem")))
        node, key = chance.choice(problem if problem and chance.random() < 0.6 else everywhere)
        other, other_key = chance.choice(everywhere)
        match chance.randrange(8):
            case 0:
                del node[key]
            case 1:
                node[key] = copy.deepcopy(other[other_key])
            case 2 | 3 | 4 | 5:  # A value of the same kind gets past the reader, to the exact check.
                alike = [
                    value for value in (*ODD_VALUES, *(n[k] for n, k in everywhere)) if kind(value) == kind(node[key])
                ]
                node[key] = copy.deepcopy(chance.choice(alike))
            case _:
                node[key] = copy.deepcopy(chance.choice(ODD_VALUES))
        if chance.random() < 0.2 and isinstance(data.get("proofs"), dict) and data["proofs"]:
            del data["proofs"][chance.choice(list(data["proofs"]))]
    return json.dumps(data).encode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance, texts = random.Random(options.seed), list(seeds())
    tally, slowest = collections.Counter[str](), 0.0
    for case in range(options.cases):
        content, started = damage(chance.choice(texts), chance), time.process_time()
        try:
            certificate = Certificate.loads(content)
            json.dumps([certificate.statement, verify_certificate(certificate).level])
            tally["still a valid proof"] += 1
        except (InputError, CertificateError) as error:
            tally[type(error).__name__] += 1
        except Exception as error:
            tally["crash"] += 1
            print(f"case {case}: {error!r}"[:200])
        slowest = max(slowest, time.process_time() - started)
    print(dict(tally), f"slowest {slowest:.2f} s")
    raise SystemExit(bool(tally["crash"]))


if __name__ == "__main__":
    main()
