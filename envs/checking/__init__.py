"""`check`: test the assumptions of the guarantee against the real environment."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
