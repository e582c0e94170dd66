"""Prove and design barrier and Lyapunov functions by sum of squares, with certificates that are checked exactly."""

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
