"""From sympy expressions to C functions, on numbers and on intervals."""
