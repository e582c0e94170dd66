"""The built-in policies, loading any other, and playing an episode."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
