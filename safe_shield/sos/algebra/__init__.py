"""Exact polynomials, their Gram bases and equations, and the sets that they describe."""
