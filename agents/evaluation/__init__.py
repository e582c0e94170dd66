"""`evaluate`: its scenarios, reports, traces and pictures."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
