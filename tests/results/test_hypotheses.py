import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import contbal as cb
from contbal.inference import Estimate
from contbal.results.coefficients import Coefficients


class Given(Coefficients):
    """Estimates with any names and covariance."""

    def __init__(self, names, params, cov, df=None, testable=True):
        self.given = list(names), Estimate(np.array(params, float), np.array(cov), df), testable

    _names = property(lambda self: self.given[0])
    _estimate = property(lambda self: self.given[1])
    _testable = property(lambda self: np.full(len(self._names), self.given[2]))


@pytest.fixture(scope="module", params=["robust", "cluster"])
def pair(request):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=["y", "a", "b", "c"])
    model = smf.ols("y ~ a + b + c", data)
    if request.param == "robust":
        theirs, df = model.fit(cov_type="HC0"), None
    else:
        groups = {"groups": np.arange(200) % 12}
        theirs, df = model.fit(cov_type="cluster", cov_kwds=groups, use_t=True), 11
    return Given(theirs.params.index, theirs.params, theirs.cov_params(), df), theirs


def arms(names=("b - a", "c - a", "c - b"), **options):
    contrasts = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    cov = contrasts @ np.diag([0.1, 0.2, 0.3]) @ contrasts.T
    return Given(names, contrasts @ [0.3, 1.1, 1.7], cov, **options)


HYPOTHESES = [
    "a",
    "a = 1e-1",
    "a = b = 0",
    "2 * a - b / 2 = 1, c",
    ["a = c", "b = 0.2"],
    [0, 1, -1, 0],
    np.eye(4)[1:],
    (np.eye(4)[:2], [0.1, -0.1]),
    {"a": 0.1, "c": 0},
]


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_t_test_equals_statsmodels(pair, hypothesis):
    ours, theirs = (fit.t_test(hypothesis) for fit in pair)
    assert ours.distribution == theirs.distribution
    for name in ("effect", "sd", "tvalue", "statistic", "pvalue"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
    np.testing.assert_allclose(ours.summary_frame(alpha=0.1), theirs.summary_frame(alpha=0.1))


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
@pytest.mark.parametrize("use_f", [None, False])
def test_wald_test_equals_statsmodels(pair, hypothesis, use_f):
    ours, theirs = (fit.wald_test(hypothesis, use_f=use_f, scalar=True) for fit in pair)
    assert ours.distribution == theirs.distribution
    for name in ("statistic", "pvalue", "df_denom", "df_num", "fvalue"):
        assert getattr(ours, name, 0) == pytest.approx(getattr(theirs, name, 0))


def test_a_fit_tests_itself_as_its_summary_does():
    data = cb.simulate.design("homoskedastic").draw(300)
    model = cb.wade("y ~ d | .", data, cluster=np.arange(300) % 40)
    fit = model.fit(learner="linear", repeats=2)
    assert fit.t_test("d").pvalue == pytest.approx(fit.pvalues["d"])
    joint = fit.wald_test("d")
    assert (joint.fvalue, joint.df_denom) == pytest.approx((fit.tvalues["d"] ** 2, 39))
    pd.testing.assert_frame_equal(fit.simultaneous_conf_int(0.1), fit.conf_int(0.1))


@pytest.mark.parametrize(
    ("names", "text", "row"),
    [
        (["b - a", "c - a", "c - b"], "c - a = 2 * b - a", [-2, 1, 0]),
        (["b - a", "c - a", "c - b"], "(c-a) - (b-a)", [-1, 1, 0]),
        (["1 - 0", "2 - 0", "2 - 1"], "0 - 1 = 2-1", [-1, 0, -1]),
        (["0 - -1", "1 - -1", "1 - 0"], "0 - -1 = 1 - 0", [1, 0, -1]),
        (["(20, 30]", "a=b, c", "e"], "(20, 30] + a=b, c = 1e0 * e", [1, 1, -1]),
        (["1", "log wage", "log wage 2"], "`1` + log wage 2 = 0", [1, 0, 1]),
    ],
)
def test_any_name_can_be_written_in_a_hypothesis(names, text, row):
    fit = arms(names)
    assert fit.t_test(text).tvalue == pytest.approx(fit.t_test(row).tvalue)
    (label,) = fit.t_test(text).c_names
    if "1" not in names:
        assert fit.t_test(label).tvalue == pytest.approx(fit.t_test(row).tvalue)


def test_a_labelled_matrix_is_read_by_name():
    fit = arms()
    assert fit.t_test(pd.Series({"c - b": 1, "b - a": -1})).effect == pytest.approx(0.6 - 0.8)


def test_redundant_restrictions_count_once():
    every, two = arms(df=20).wald_test(np.eye(3)), arms(df=20).wald_test("b - a, c - a")
    assert (every.fvalue, every.df_num, every.pvalue) == pytest.approx((two.fvalue, 2, two.pvalue))


@settings(max_examples=25)
@given(st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_the_wald_statistic_is_free_of_units(powers):
    units, cov = 10.0 ** np.array(powers), np.eye(3) + 0.5
    test = Given("abc", units * [1, 2, 3], cov * np.outer(units, units)).wald_test(np.eye(3))
    assert test.statistic == pytest.approx([1, 2, 3] @ np.linalg.solve(cov, [1, 2, 3]))


def test_an_unclear_denominator_gives_no_p_value():
    fit = arms(testable=False)
    assert np.isnan(fit.t_test(np.eye(3)).pvalue).all()
    assert np.isnan(fit.t_test("b - a").pvalue)
    assert np.isnan(fit.wald_test("b - a").pvalue)


@pytest.mark.parametrize("method", ["t_test", "wald_test"])
@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("z = 0", "no estimate 'z'"),
        ("(b - a) * (c - a) = 0", "can't be read"),
        ("", "can't be read"),
        (None, "can't be read"),
        ([1, 0], "can't be read"),
        ((np.eye(3), [0, 1]), "can't be read"),
        ([np.nan, 0, 1], "NaN"),
        ("(b - a) + (c - b) = (c - a)", "nothing to test"),
    ],
)
def test_a_bad_hypothesis_is_refused(method, hypothesis, message):
    with pytest.raises(cb.OptionError, match=message):
        getattr(arms(), method)(hypothesis)


def test_contradictory_restrictions_are_refused():
    with pytest.raises(cb.OptionError, match="contradict"):
        arms().wald_test("b - a = 1, c - a = 1, c - b = 1")


def critical(fit, **options):
    return ((fit.simultaneous_conf_int(**options)[1] - fit.params) / fit.bse).iloc[0]


@pytest.mark.parametrize("df", [None, 9])
def test_simultaneous_intervals_of_balanced_contrasts_are_tukeys(df):
    contrasts = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
    tukey = stats.studentized_range.isf(0.05, 3, df or np.inf) / np.sqrt(2)
    fit = Given("xyz", np.zeros(3), contrasts @ contrasts.T, df)
    assert critical(fit) == pytest.approx(tukey, rel=0.01)


def test_simultaneous_intervals_equal_a_bootstrap_with_one_multiplier_for_each_cluster():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(50, 5)) + 2 * rng.exponential(size=(50, 1))
    cov = scores.T @ scores
    largest = np.abs(rng.normal(size=(40_000, 50)) @ scores / np.sqrt(np.diag(cov))).max(axis=1)
    fit = Given("abcde", np.zeros(5), cov)
    assert critical(fit) == pytest.approx(np.quantile(largest, 0.95), rel=0.015)
    assert critical(fit, rng=3) == critical(fit, rng=3) != critical(fit)


def test_simultaneous_intervals_of_many_estimates_need_little_memory():
    fit = Given(map(str, range(200)), np.zeros(200), np.eye(200))
    tracemalloc.start()
    fit.simultaneous_conf_int(draws=40_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


@pytest.mark.parametrize("options", [{"draws": 10}, {"draws": 1e4}, {"rng": "a"}, {"alpha": 5}])
def test_bad_bootstrap_options_are_refused(options):
    with pytest.raises(cb.OptionError, match=next(iter(options))):
        arms().simultaneous_conf_int(**options)


def test_a_constraint_from_patsy_is_matched_by_name(pair):
    ours, theirs = pair
    constraint = patsy.DesignInfo(["c", "a"]).linear_constraint("2 * c - a = 0.1")
    assert ours.t_test(constraint).pvalue == pytest.approx(theirs.t_test("2 * c - a = 0.1").pvalue)
