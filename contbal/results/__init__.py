"""What the user holds after a fit.

Each kind of result has a folder, with its public class in `results.py`. The modules here are what
the kinds share. Each of these classes adds to the one before it:

- `Coefficients`: `params`, `bse` and `conf_int`, as in statsmodels.
- `Hypotheses`: `t_test`, `wald_test` and simultaneous intervals.
- `Results`: the model, `summary` and `save`.
- `Population`: `target_population`.
- `DMLResults`: each split's predictions and scores.

The arithmetic is in `contbal.diagnostics`, and the drawing in `contbal.report`.
"""
