"""`fit`: a model from an environment's steps."""
