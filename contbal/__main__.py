"""A worked example on real data, which runs offline: ``python -m contbal``."""

import argparse
import io
import sys

import contbal as cb

_CONTROLS = "idp + physlm + disea + hlthg + hlthf + hlthp"

_INTRODUCTION = f"""\
Do people see a doctor less when they pay more of the bill? The RAND Health
Insurance Experiment set each family's share (lncoins, in logs) and counted
visits in a year (mdvis).

>>> import contbal as cb
>>> rand = cb.datasets.load_rand()
>>> controls = "{_CONTROLS}"
>>> model = cb.wade(f"mdvis ~ lncoins | {{controls}}", rand)
>>> fit = model.fit()
>>> fit.summary()"""

_BESIDE_OLS = """
The target population says whose effect this is: people count for more where
the controls leave their share of the bill most varied. Here it is beside OLS,
and beside "adaptive", which gains precision by giving noisy people less weight.

>>> import statsmodels.formula.api as smf
>>> ols = smf.ols(f"mdvis ~ lncoins + {controls}", rand).fit(cov_type="HC1")
>>> cb.table([ols, fit, model.fit("adaptive")], keep="lncoins")"""

_CLOSING = """
Add .as_latex() to either table to paste it into a paper. This extract follows
people over several years without naming them, so its standard errors are too
small; in your own panel, pass cluster="person"."""


def main(arguments: list[str] | None = None) -> None:
    """Print the example's code and the tables that it gives."""
    parser = argparse.ArgumentParser(
        prog="python -m contbal",
        description="Run a worked example on the RAND Health Insurance Experiment.",
    )
    parser.add_argument("--version", action="version", version=f"contbal {cb.__version__}")
    parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has Greek letters

    print(_INTRODUCTION, flush=True)
    rand = cb.datasets.load_rand()
    model = cb.wade(f"mdvis ~ lncoins | {_CONTROLS}", rand)
    fit = model.fit()
    print(fit.summary(), flush=True)

    import statsmodels.formula.api as smf

    print(_BESIDE_OLS)
    ols = smf.ols(f"mdvis ~ lncoins + {_CONTROLS}", rand).fit(cov_type="HC1")
    print(cb.table([ols, fit, model.fit("adaptive")], keep="lncoins"))
    print(_CLOSING)


if __name__ == "__main__":
    main()
