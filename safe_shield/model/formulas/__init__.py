"""From the text of a formula to a sympy expression and its derivatives."""
