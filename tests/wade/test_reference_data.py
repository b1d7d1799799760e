"""Published numbers, on the data that they were published for."""

import pytest

from tests.benchmarks import real_data
from tests.samples import ESTIMANDS

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")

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
    fits = lottery.compare(list(PAPER_INTERVALS), learner="forest", variance_floor=0.01, repeats=3)
    for estimand, (low, high) in PAPER_INTERVALS.items():
        assert low < fits.params[estimand] < high
    population = fits.target_population(["age", "earn_m1"])
    for estimand in ("covariate", "general"):
        assert population.loc["age", estimand] > population.loc["age", "sample"] + 8
        assert population.loc["earn_m1", estimand] < 0.6 * population.loc["earn_m1", "sample"]


def test_the_default_comparison_has_the_papers_five_rows_and_clear_denominators(lottery):
    fits = lottery.compare()
    assert list(fits) == ["gps", "homoskedastic", "within", "covariate", "general"]
    assert fits.pvalues.notna().all()
    assert fits.bse[["covariate", "general"]].max() < 2 * fits.bse["homoskedastic"]


def assert_precision_weighting_is_stable(fits):
    assert list(fits) == ESTIMANDS
    assert fits.bse.max() < 2 * fits.bse["homoskedastic"]


def test_401k_eligibility_has_the_published_effect(reference_data):
    fits = real_data.sipp401k().compare(ESTIMANDS)
    # Chernozhukov and co-authors (2018), with forests.
    assert fits.params["homoskedastic"] == pytest.approx(8845, abs=1317)
    assert_precision_weighting_is_stable(fits)


def test_rand_coinsurance_has_doublemls_effect():
    fits = real_data.rand().compare(ESTIMANDS)
    assert fits.params["homoskedastic"] == pytest.approx(-0.238, abs=0.017)
    assert_precision_weighting_is_stable(fits)


def test_precision_weighting_is_stable_on_nhefs(reference_data):
    fits = real_data.nhefs().compare(ESTIMANDS)
    assert fits.nobs == 1566
    assert_precision_weighting_is_stable(fits)
