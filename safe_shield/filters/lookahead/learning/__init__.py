"""Find a backup and a home from the environment alone. `stages` has the outline."""

from safe_shield.filters.lookahead.learning.stages import learn

__all__ = ["learn"]
