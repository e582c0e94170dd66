"""How the CPU time of one round that enlarges B grows with the states and with b's degree.

The system is a chain of integrators with |u| ≤ 1 and |x0| ≤ 1, and u_b's degree is one less than b's.

python -m benchmarks.sos.scaling
"""

import json
import time
import warnings

from safe_shield import ControlAffineSystem, ShieldWarning
from safe_shield.sos import Progress, TooLargeError, design

SIZES = [(2, 2), (3, 2), (4, 2), (5, 2), (2, 4), (3, 4), (4, 4), (2, 6), (2, 8), (4, 6)]
ROUNDS = 2


def measure(dimension: int, degree: int) -> tuple[int, float]:
    """Return the rows of the largest Gram matrix, and the seconds of a round."""
    names = [f"x{i}" for i in range(dimension)]
    system = ControlAffineSystem(names, ["u"], [*names[1:], "u"], input_low=-1, input_high=1)
    region = ["4 - x0^2 - " + " - ".join(f"{10**i}*{x}^2" for i, x in enumerate(names) if i)]
    stamps: dict[str, list[float]] = {"first set": [], "enlarge B": []}

    def stamp(entry: Progress) -> None:
        stamps.get(entry.stage, []).append(time.process_time())
        if len(stamps["enlarge B"]) == ROUNDS:
            raise KeyboardInterrupt  # The design then returns what it has.

    result = design(system, "1 - x0^2", region, degrees={"b": degree, "u_b": degree - 1}, rate=0.05, progress=stamp)
    proofs = json.loads(result.certificate.dumps())["proofs"].values()
    rows = max(
        len(part["basis"]) for proof in proofs for identity in proof["identities"] for part in identity["squares"]
    )
    return rows, (stamps["enlarge B"][-1] - stamps["first set"][0]) / len(stamps["enlarge B"])


def main() -> None:
    warnings.simplefilter("ignore", ShieldWarning)
    first = None
    for dimension, degree in SIZES:
        try:
            rows, seconds = measure(dimension, degree)
        except TooLargeError as error:
            print(f"{dimension} states, degree {degree}: refused: {error}")
            continue
        first = first or seconds
        print(f"{dimension} states, degree {degree}: {rows} rows, {seconds:.2f} s, {seconds / first:.1f}×", flush=True)


if __name__ == "__main__":
    main()
