"""`reproduce`: the paper's experiments, claims, figures and table."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
