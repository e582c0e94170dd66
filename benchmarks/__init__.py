"""Measurements, by subject. Run one from the checkout's root, as in `python -m benchmarks.qp.agreement`."""
