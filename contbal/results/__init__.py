"""What the user holds after a fit. Each class labels what a value of the pipeline computes.

Each of these classes adds to the one before it:

- `Coefficients`: `params`, `bse`, `conf_int`, tests and `save`, as in statsmodels.
- `Results`: the model, `summary` and `target_population`.
- `CrossFitResults`: splits, predictions, subgroups and sensitivity.

The arithmetic is in `contbal.diagnostics`, and the drawing in `contbal.report`.
"""
