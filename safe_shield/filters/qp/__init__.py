"""`Shield`: the relaxed CLF-CBF quadratic program, its held-step check, and the other papers' filters."""
