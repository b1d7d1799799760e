"""Slopes by range of the dose."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import contbal as cb
from tests import samples
from tests.benchmarks import curve_designs, real_data
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


@pytest.fixture(scope="module")
def data():
    return curve_designs.DESIGNS["mass at zero"].draw(3000, np.random.default_rng(0))


@pytest.fixture(scope="module")
def slopes(data):
    return cb.wade("y ~ d | .", data).by_dose([2, 1], **ONE_SPLIT)


def test_a_broken_line_has_its_own_slope_in_each_range(slopes):
    assert ((slopes.params - [1, 0, -0.5]).abs() < 3 * slopes.bse).all()
    assert slopes.equality_test().pvalue < 1e-6
    assert list(slopes.params.index[:2]) == ["d: [0, 1]", "d: (1, 2]"]
    assert slopes.t_test("`d: [0, 1]` - `d: (1, 2]`").effect.item() == pytest.approx(
        -slopes.params.diff().iloc[1]
    )


@pytest.mark.parametrize("estimand", ["homoskedastic", "general"])
def test_a_range_is_the_fit_to_its_rows_and_holds_its_upper_edge(data, estimand):
    data = data.assign(d=data.d.round(1), w=np.exp(data.x3 / 3))
    formula = "y ~ d | x0 + x1"
    slopes = cb.wade(formula, data, weights="w").by_dose([1.0], estimand, **ONE_SPLIT)
    alone = cb.wade(formula, data[data.d <= 1], weights="w").fit(estimand, **ONE_SPLIT)
    assert slopes.params.iloc[0] == pytest.approx(alone.params.item())
    assert slopes.bse.iloc[0] == pytest.approx(alone.bse.item())
    np.testing.assert_allclose(
        slopes.target_population().iloc[:, 1], alone.target_population()["target"]
    )
    pd.testing.assert_frame_equal(slopes.fits["d: [0, 1]"].predictions(), alone.predictions())


def test_ranges_that_share_clusters_have_the_covariance_of_least_squares():
    data = samples.clustered(3000, np.random.default_rng(0)).assign(high=lambda of: of.d > 0)
    means = data.groupby("high")[["d", "y"]].transform("mean")
    own = means.set_axis(["treatment_mean", "outcome_mean"], axis=1)
    slopes = cb.wade("y ~ d | 1", data, cluster="cluster").by_dose([0], nuisance=own)
    theirs = smf.ols("y ~ 0 + C(high) + d:C(high)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.cluster}
    )
    np.testing.assert_allclose(slopes.params, theirs.params[2:])
    np.testing.assert_allclose(slopes.cov_params(), theirs.cov_params().iloc[2:, 2:], rtol=0.01)


def test_predictions_for_the_whole_sample_are_refused(data):
    model = cb.wade("y ~ d | .", data)
    with pytest.raises(cb.DataError, match="its own range"):
        model.by_dose([1], nuisance=model.fit(learner="linear", repeats=1).predictions())


def test_quantile_groups_are_even_unless_a_mass_point_prevents_it(data):
    quick = {"learner": "linear", "repeats": 1}
    rows = cb.wade("y ~ d | x0", data[data.d > 0]).by_dose(4, **quick).ranges.rows
    assert rows.max() - rows.min() <= 1
    with pytest.warns(cb.DataWarning, match="distinct values"):
        assert len(cb.wade("y ~ d | x0", data).by_dose(4, **quick).params) == 4


@pytest.mark.parametrize(
    ("cuts", "message"),
    [
        ([0], r"\[0, 0\] of 'd' holds only the value 0"),
        ([1, 1.001], "too few for a slope|only the value"),
        ([0.001], "only the value|differ from its commonest"),
        ([9], "inner edges"),
        (1, "from 2 to"),
        (True, "from 2 to"),
        ([], "finite doses"),
        ([np.nan], "finite doses"),
        ("12", "finite doses"),
    ],
)
def test_bad_cuts_are_refused(data, cuts, message):
    with pytest.raises(cb.ContbalError, match=message):
        cb.wade("y ~ d | x0", data).by_dose(cuts)


def test_fold_labels_follow_the_rows_that_are_used(data):
    data = data.assign(y=data.y.mask(data.index % 7 == 0))
    slopes = cb.wade("y ~ d | x0", data).by_dose([1], learner="linear", folds=data.index % 3)
    for fit in slopes.fits.values():
        folds = fit.predictions().fold
        assert folds.groupby(folds.index % 3).nunique().eq(1).all()


def test_the_plot_draws_each_slope_across_its_range(slopes):
    lines = slopes.plot().collections[0].get_segments()
    np.testing.assert_allclose([line[0, 1] for line in lines], slopes.params)
    np.testing.assert_allclose([line[:, 0] for line in lines], slopes.ranges[["lower", "upper"]])


def test_it_is_tabled_and_saved_whole(slopes, tmp_path):
    table = cb.table([slopes], labels={"d": "Hours"}).as_text()
    assert "Hours: (1, 2]" in table
    with pytest.raises(cb.OptionError, match="each range"):
        cb.table([slopes], target_population=True)
    slopes.save(tmp_path / "slopes")
    loaded = cb.load(tmp_path / "slopes")
    assert loaded.summary().as_latex() == slopes.summary().as_latex()
    ours, theirs = (of.fits["d: (1, 2]"].dose_weights("x0 > 0") for of in (slopes, loaded))
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_range_in_which_a_control_gives_the_dose_is_refused():
    with pytest.raises(cb.DataError, match=r"in the range .* the controls determine"):
        real_data.rand().by_dose(2, learner="linear")
