"""`sweep`: many trainings, on local processes or on a cluster."""
