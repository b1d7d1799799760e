"""Published numbers, on the data that they were published for."""

import pytest

import contbal as cb
from tests.benchmarks import real_data

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")

PRACTICAL = ["homoskedastic", "adaptive"]
# Yu (2026), the lottery table of estimates.
PAPER_INTERVALS = {
    "homoskedastic": (-0.0454, -0.0027),
    "within": (-0.0918, 0.0047),
    "covariate": (-0.0043, 0.0030),
    "general": (-0.0094, 0.0019),
}


@pytest.fixture(scope="module")
def lottery(reference_data):
    return real_data.lottery()


def test_the_papers_forests_reproduce_its_lottery_tables(lottery):
    fits = lottery.compare(list(PAPER_INTERVALS), learner="forest", variance_floor=0.01, repeats=1)
    for estimand, (low, high) in PAPER_INTERVALS.items():
        assert low < fits.params[estimand] < high
        # Three of the intervals hold zero, but the paper's estimates are all negative.
        assert fits.params[estimand] < 0
    for estimand in ("homoskedastic", "within"):
        low, high = PAPER_INTERVALS[estimand]
        assert fits.params[estimand] == pytest.approx((low + high) / 2, abs=(high - low) / 3.92)
    assert fits.bse["homoskedastic"] == pytest.approx(0.0109, rel=0.4)
    population = fits.target_population(["age", "earn_m1"])
    for estimand in ("covariate", "general"):
        assert population.loc["age", estimand] > population.loc["age", "sample"] + 8
        assert population.loc["earn_m1", estimand] < 0.6 * population.loc["earn_m1", "sample"]


def test_the_default_comparison_has_the_papers_five_rows(lottery):
    fits = lottery.compare()
    assert list(fits) == ["gps", "homoskedastic", "within", "covariate", "general"]
    assert fits.pvalues[["gps", "homoskedastic", "within"]].notna().all()


def test_401k_eligibility_has_the_published_effect_and_adaptive_halves_its_error(reference_data):
    fits = real_data.sipp401k().compare(PRACTICAL)
    # Chernozhukov and co-authors (2018), with forests.
    assert fits.params["homoskedastic"] == pytest.approx(8845, abs=1317)
    assert fits.bse["adaptive"] < 0.5 * fits.bse["homoskedastic"]


def test_adaptive_costs_nothing_on_nhefs_where_the_noise_is_even(reference_data):
    fits = real_data.nhefs().compare(PRACTICAL)
    assert fits.nobs == 1566
    assert fits.bse["adaptive"] < 1.05 * fits.bse["homoskedastic"]


def test_the_fitted_population_agrees_with_the_raw_weights_where_some_doses_hardly_vary():
    fit = real_data.rand().fit()
    controls, raw = cb.datasets.load_rand()[["idp", "physlm", "hlthp"]], fit.row_weights().debiased
    fitted = fit.target_population().target[controls.columns]
    assert ((fitted - raw @ controls / raw.sum()).abs() < 0.1 * controls.std()).all()
