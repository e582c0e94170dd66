"""A problem with exact proofs of some of its claims."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safe_shield.core.files import write_new
from safe_shield.errors import InputError, ShieldError
from safe_shield.sos.algebra.polynomials import Poly, number_text, ring_of, text
from safe_shield.sos.proofs import storage
from safe_shield.sos.proofs.conditions import CHECKS
from safe_shield.sos.proofs.problem import Problem
from safe_shield.sos.proofs.proof import Proof, find_flaw


class CertificateError(ShieldError):
    """A certificate is well formed, but it does not prove what it claims, or it is about another problem."""


class Certificate:
    """Exact proofs about a polynomial system. Every instance has been checked in rational arithmetic.

    Get one from `verify`, `design` or `Certificate.load`, and not from the constructor. Checking one needs no solver.

    Args:
        problem: What the proofs are about, in the library's own form.
        proofs: The proof of each claim, likewise.

    Raises:
        CertificateError: If a proof fails.
    """

    def __init__(self, problem: Problem, proofs: Mapping[str, Proof]) -> None:
        for claim, proof in proofs.items():
            if flaw := find_flaw(problem, claim, proof):
                raise CertificateError(f"the proof of '{claim}' is rejected: {flaw}.")
        self._problem, self._proofs = problem, dict(proofs)

    @classmethod
    def loads(cls, content: str | bytes) -> "Certificate":
        """Read a certificate's JSON, and check every proof against conditions that are built afresh from its problem.

        Args:
            content: What `dumps` returned. Reading it runs no code.

        Returns:
            The certificate. Read its `statement` before you trust somebody else's.

        Raises:
            InputError: If it is malformed, or past a limit on size.
            CertificateError: If a proof fails.
        """
        return cls(*storage.parse(content.encode(errors="replace") if isinstance(content, str) else content))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Certificate":
        """Read a certificate from a file, and check it as `loads` does.

        Args:
            path: The JSON file.

        Returns:
            The certificate.

        Raises:
            InputError: If the file cannot be read, is malformed, or is past a limit on size.
            CertificateError: If a proof fails.
        """
        try:
            with open(path, "rb") as file:
                return cls.loads(file.read(storage.MAX_BYTES + 1))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Give a certificate's JSON file.") from None
        except (InputError, CertificateError) as error:
            raise type(error)(f"{path}: {error}") from None

    def dumps(self) -> str:
        """Return the certificate as JSON text."""
        return storage.dump(self._problem, self._proofs)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the certificate as a JSON file.

        Args:
            path: The file to write. It must not exist.

        Returns:
            The file's path.

        Raises:
            InputError: If the file exists, or cannot be written.
        """
        return write_new(path, self.dumps())

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return Certificate.loads, (self.dumps(),)

    def __repr__(self) -> str:
        return f"<Certificate of {', '.join(self.proved) or 'nothing'}>"

    @property
    def proved(self) -> tuple[str, ...]:
        """The names of the checks that it proves, as `verify` lists them."""
        return tuple(name for name, ways in CHECKS.items() if any(way <= set(self._proofs) for way in ways))

    @property
    def level(self) -> float | None:
        """From where the state provably never leaves the safe set and the region.

        A number c means the safe states of the region at which the Lyapunov function is below c, and `inf` means all
        safe states. It is None if no such set is proved. A disturbance can raise the Lyapunov function, so with one
        only `inf` can be proved.
        """
        problem, proved = self._problem, set(self.proved)
        if "cbf" not in proved or (problem.lyapunov is not None and not {"clf", "compatible"} <= proved):
            return None
        if not problem.region or "enclosed" in self._proofs:
            return math.inf
        if "level" in self._proofs and problem.level and not any(problem.disturbance):
            return float(problem.level) if 0 < problem.level < 10**300 else None
        return None

    @property
    def statement(self) -> dict[str, Any]:
        """What the proofs are about, with each polynomial written out exactly. Read it before trusting a file."""
        problem = self._problem

        def written(poly: Poly | None) -> str | None:
            return None if poly is None else text(poly, problem.states)

        def nonzero(values: Any, names: tuple[str, ...], absent: Any) -> dict[str, str]:
            return {name: number_text(value) for name, value in zip(names, values, strict=True) if value != absent}

        b = ring_of(1).gen(0)
        alphas = (sum((c.coeffs()[0] * b**k for k, c in enumerate(a, 1) if len(c)), b * 0) for a in problem.alpha)
        return {
            "states": list(problem.states),
            "inputs": list(problem.inputs),
            "drift": [written(poly) for poly in problem.drift],
            "gain": [[written(poly) for poly in row] for row in problem.gain],
            "input_low": nonzero(problem.input_low, problem.inputs, None),
            "input_high": nonzero(problem.input_high, problem.inputs, None),
            "disturbance": nonzero(problem.disturbance, problem.states, 0),
            "region": [written(poly) for poly in problem.region],
            "safe_set": [written(poly) for poly in problem.safe_set],
            "chains": [[written(psi) for psi in chain] for chain in problem.chains],
            "alpha": [text(alpha, ["b"]) for alpha in alphas],
            "lyapunov": written(problem.lyapunov),
            "gamma": written(problem.gamma),
            "goal": {x: written(aim) for x, aim in zip(problem.states, problem.goal, strict=False) if aim is not None},
        }
