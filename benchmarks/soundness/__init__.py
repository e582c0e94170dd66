"""A search for steps that the shield calls safe and are not, and for safe steps that it misses.

`models` draws the models, `steps` the starts and actions, and `judge` follows each step with the evaluator of
`formulas`. `measures` puts them together for one model, and `python -m benchmarks.soundness` runs many.
"""
