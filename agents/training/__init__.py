"""`train`: its settings, learners, logs, checkpoints and run folders."""

from safe_shield.moved import forwarder

__getattr__ = forwarder(__name__)
