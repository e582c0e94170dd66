"""The record of a table of discrete actions, which Python shares with `choose`."""

from safe_shield.native.structs import FlagMatrix, Indices, Matrix, Struct, Vector


class Menu(Struct):
    """A inputs to choose from, in each of N environments."""

    size: int
    inputs: Matrix  # (A, m)
    wanted: Indices  # (N): the policy's choice,
    chosen: Indices  # (N): and the shield's.
    exhaustive: bool  # Whether to try every input even where the wanted one is as good as can be.
    passes: FlagMatrix  # (N, A): then, those that would be executed unchanged.
    grade: Indices  # (A)
    shortfall: Vector  # (A): it ranks the inputs of one grade.
