"""Both packages read a result as they read one of statsmodels, so it needs no hooks for them."""

import maketables
from statsmodels.iolib.summary2 import summary_col

from tests.report.examples import altered


def test_summary_col_shows_our_numbers_beside_its_own(fits, ols):
    fit = fits["general"]
    info = {"N": lambda result: f"{result.nobs:.0f}"}
    frame = summary_col([fit, ols], stars=True, info_dict=info).tables[0]
    assert list(frame.iloc[0]) == [f"{r.params['dose']:.4f}***" for r in (fit, ols)]
    assert list(frame.iloc[1]) == [f"({r.bse['dose']:.4f})" for r in (fit, ols)]
    assert list(frame.loc["N"]) == ["900", "900"]


def test_maketables_shows_our_estimates_and_intervals(clustered, ols):
    made = maketables.ETable(
        [clustered, ols],
        coef_fmt="b:.4f (se:.4f) ci95l:.4f",
        model_stats=["N", "se_type"],
    )
    ours = list(made.df.iloc[:, 0])
    low = clustered.conf_int().loc["dose", 0]
    assert ours[0] == f"{clustered.params['dose']:.4f} ({clustered.bse['dose']:.4f}) {low:.4f}"
    assert ours[-2:] == ["900", "cluster"]
    assert "pay" in made.make(type="tex")


def test_a_doubtful_denominator_gets_no_stars_from_other_packages(fits):
    fit = fits["general"]
    pair = [fit, altered(fit, testable=False)]
    for row in (
        summary_col(pair, stars=True).tables[0].iloc[0],
        maketables.ETable(pair, coef_fmt="b*").df.iloc[0],
    ):
        assert ["*" in cell for cell in row] == [True, False]


def test_summary_col_takes_groups_and_projections(clustered):
    for result in clustered.by("male"), clustered.project("age"):
        column = summary_col([result]).tables[0].iloc[::2, 0]
        assert column.to_dict() == result.params.map("{:.4f}".format).to_dict()
