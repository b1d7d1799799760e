import numpy as np
import pytest
from scipy import stats

import contbal as cb
from tests.diagnostics.common import ESTIMANDS, FORMULA, draw, oracle, quietly, truth


def test_per_row_tables_are_on_the_index_of_the_rows_used(fits, survey):
    fit, used = fits["general"], survey.dropna()
    for table in (fit.row_weights(), fit.influence(), fit.fitted_variance()):
        assert table["dose"].equals(used["$dose_$"])
    assert list(fit.influence()["cluster"]) == list(used["town"])
    assert fit.influence()["influence"].sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_estimate_without_a_row_is_that_of_a_fit_without_it(estimand):
    top = oracle(3, 600, estimand).most_influential(2)
    assert top["influence"].abs().is_monotonic_decreasing
    for row, expected in top["estimate_without"].items():
        model = cb.wade(FORMULA, draw(3, 600).drop(row))
        refit = quietly(model.fit, estimand, nuisance=truth(3, 600, estimand).drop(row))
        assert refit.params["d"] == pytest.approx(expected)


def test_a_cluster_with_an_outlier_is_the_most_influential():
    data = draw(1, 300).assign(town=[f"t{i % 50}" for i in range(300)])
    outlier = data["d"].idxmax()
    data.loc[outlier, "y"] += 40
    fit = cb.wade(FORMULA, data, cluster="town").fit(nuisance=truth(1, 300, "homoskedastic"))
    assert fit.most_influential().index[0] == outlier
    towns = fit.most_influential(100, clusters=True)
    assert towns.index[0] == data.loc[outlier, "town"]
    assert np.sqrt((towns["influence"] ** 2).sum() * 50 / 49) == pytest.approx(fit.bse["d"])


def test_shares_count_rows_on_the_floor_and_far_from_their_mean():
    nuisance = truth(3, 12_000, "general")
    model = cb.wade(FORMULA, draw(3, 12_000))
    floored = model.fit("general", nuisance=nuisance, variance_floor=1.5).weight_shares()
    rows, weight = floored.loc["on the variance floor"]
    assert rows == pytest.approx((nuisance["variance"] <= 1.5).mean())
    tilt = (draw(3, 12_000)["d"] - nuisance["treatment_mean"]) ** 2 / nuisance["variance"].clip(1.5)
    assert weight == pytest.approx(np.average(nuisance["variance"] <= 1.5, weights=tilt))
    noise = stats.truncnorm(-3, 3)
    negative = oracle(3, 12_000, "general").weight_shares().loc["negative debiased weight", "rows"]
    assert negative == pytest.approx(2 * noise.sf(np.sqrt(2) * noise.std()), abs=0.01)
    assert not oracle(3, 600, "homoskedastic").weight_shares().to_numpy().any()


def test_an_estimand_without_a_variance_gets_one_fitted_on_the_dose():
    fitted = oracle(3, 12_000, "homoskedastic").fitted_variance()["variance"]
    ratio = fitted / truth(3, 12_000, "general")["variance"]
    assert np.abs(np.log(ratio)).mean() < 0.1


@pytest.mark.parametrize("options", [{"n": 0}, {"n": 2.5}, {"clusters": True}])
def test_most_influential_refuses_what_it_cannot_rank(options):
    with pytest.raises(cb.OptionError):
        oracle(3, 600, "general").most_influential(**options)
