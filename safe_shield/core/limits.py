"""The limits on input. Each is checked before the work that it bounds."""

MAX_FILE_BYTES = 4 * 2**20
MAX_TABLE_DEPTH = 16
MAX_TABLES = 20_000
"""Tables and lists in one file."""
MAX_VALUES = 200_000
"""Keys and list items in one config."""

MAX_STATES = 500
MAX_INPUTS = 128
MAX_PARAMETERS = 10_000
MAX_FORMULAS = 2_000
"""Formulas in one list, such as the barriers."""
MAX_NAME_LENGTH = 100

MAX_SIZE = 100_000
"""Numbers, names and signs in one formula, with its parameters written out."""
MAX_TOTAL_SIZE = 1_000_000
"""The same, over a list of formulas or a table of parameters."""
MAX_DEPTH = 50
"""sympy differentiates by recursion, so much more would exhaust Python's stack."""
MAX_OPERANDS = 200
"""Factors of a product, or arguments of min or max. The derivative grows with the square of their number."""
MAX_EXPANDED = 500
"""Terms that a part of a formula is ever multiplied out to."""
MAX_EXPONENT = 1_000
MAX_DIGITS = 4_000
"""Of a numerator or a denominator. Python refuses to print an integer of more than 4,300."""
MAX_DELAY = 100
"""In steps. Each decision predicts them all."""
MAX_SUBSTEPS = 256
"""As many as a predicted path has room for."""
