"""`VectorShieldWrapper`, and how it follows the sub-environments of a vector environment."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
