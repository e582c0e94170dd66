"""Prove that a `Shield`'s functions are valid, or design valid ones, for a system whose dynamics are polynomials.

A *pair* is a barrier b and a Lyapunov function V, and B is the set of states at which every barrier is ≥ 0. The proofs
write polynomials as sums of squares, which a semidefinite solver finds. They are then rounded to fractions and checked
exactly. They are about continuous time, and count the system's input limits and, for b, its disturbance.
"""

from safe_shield.sos.proofs.certificate import Certificate, CertificateError
from safe_shield.sos.proofs.problem import TooLargeError
from safe_shield.sos.settings import Degrees
from safe_shield.sos.synthesis.algorithm import DesignError
from safe_shield.sos.synthesis.api import Design, Progress, design
from safe_shield.sos.verification import Check, Verification, verify, verify_certificate

__all__ = [
    "Certificate",
    "CertificateError",
    "Check",
    "Degrees",
    "Design",
    "DesignError",
    "Progress",
    "TooLargeError",
    "Verification",
    "design",
    "verify",
    "verify_certificate",
]
