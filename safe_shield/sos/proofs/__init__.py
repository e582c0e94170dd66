"""Claims about a polynomial system, and how their proofs are found, checked and stored."""
