"""`design`: search for a barrier and a Lyapunov function that can be certified."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
