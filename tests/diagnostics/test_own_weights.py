import pickle

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal.nuisance import descriptive
from tests.diagnostics.common import FORMULA, draw, paper_grid, quietly, true_weight

QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}


def residual(d, x):
    return d - (2 + x["x1"]) / (4 + x["x1"] + x["x2"])


def valid(d, x):
    """The within-stratum weight, from the moments of the Beta distribution."""
    a, b = 2 + x["x1"], 2 + x["x2"]
    return residual(d, x) * (a + b) ** 2 * (a + b + 1) / (a * b)


def evaluate(alpha, n=3000):
    return quietly(cb.wade(FORMULA, draw(3, n)).evaluate_weights, alpha, **QUICK)


def rejected(check):
    return list(check.checks(alpha=0.01).query("rejected").index)


def test_a_valid_weight_passes_and_has_its_true_bound():
    check = evaluate(valid)
    assert rejected(check) == []
    table = check.estimates()
    assert ((table["estimate"] - 1).abs() < 3 * table["std_error"]).all()
    *_, d, mass, variance = paper_grid(10, 20)
    bound = (mass * true_weight("within", d, mass, variance) ** 2 * variance).sum(axis=1).mean()
    noise = check.efficiency()["noise"]
    assert 3000 * noise["yours"] == pytest.approx(bound, rel=0.15)
    best = (mass * true_weight("general", d, mass, variance) ** 2 * variance).sum(axis=1).mean()
    assert 3000 * noise["general"] == pytest.approx(best, rel=0.3)
    assert noise["general"] < noise["yours"]


def test_imbalance_that_no_single_control_shows_is_found_and_adjusted_for():
    check = evaluate(lambda d, x: valid(d, x) + 30 * (x["x1"] - 0.5) * (x["x3"] - 0.5))
    assert rejected(check) == ["balance"]
    assert check.checks().loc["balance", "strongest"] == "a fitted function of the controls"
    assert (check.balance()["after"].abs() < 0.06).all()
    assert abs(check.params["d"] - 1) < 3 * check.bse["d"]
    assert "not balanced" in check.summary().as_text()


def test_a_wrong_scale_moves_only_the_plain_estimate():
    one, three = evaluate(valid, 600), evaluate(lambda d, x: 3 * valid(d, x), 600)
    assert rejected(three) == ["normalization"]
    ratios = three.estimates()["estimate"] / one.estimates()["estimate"]
    np.testing.assert_allclose(ratios, [1, 3])


@pytest.mark.parametrize(
    "negative",
    [lambda x: x["x3"] < 0.15, lambda x: ((x["x3"] - 0.5) * (x["x4"] - 0.5)) > 0.07],
    ids=["at one end", "in two corners"],
)
def test_negativity_in_some_strata_is_found_though_the_overall_curve_is_positive(negative):
    def alpha(d, x):
        return valid(d, x) * np.where(negative(x), -1, 1) / (1 - 2 * negative(x).mean())

    check = evaluate(alpha)
    assert rejected(check) == ["non-negativity"]
    assert check.dose_weights()["weight"].loc[0.2:0.8].min() > 0


def test_negativity_at_some_doses_is_found():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 3)), columns=["y", "d", "x"])
    # Balanced and normalised under a standard normal dose, but W < 0 near zero.
    check = quietly(
        cb.wade("y ~ d | x", data).evaluate_weights, 2 * data.d**3 - 5 * data.d, **QUICK
    )
    assert "non-negativity" in rejected(check)
    assert check.dose_weights()["weight"].asof(0.0) < 0


def test_a_weight_that_ignores_some_strata_is_not_called_negative():
    assert rejected(evaluate(lambda d, x: 2 * valid(d, x) * (x["x2"] > 0.5))) == []


def test_errors_and_checks_are_honest_with_clusters_and_informative_weights(monkeypatch):
    def least_squares(sample, target, split):
        x, fitted = np.column_stack([np.ones(sample.n), sample.controls]), np.empty(sample.n)
        for fold in range(5):
            out, root = split.labels == fold, np.sqrt(sample.row_weights)
            solved = np.linalg.lstsq((x * root[:, None])[~out], (target * root)[~out], rcond=None)
            fitted[out] = x[out] @ solved[0]
        return fitted

    # The default learner would make these many draws slow.
    monkeypatch.setattr(descriptive, "on_controls", least_squares)
    rng, town, z, alarms = np.random.default_rng(0), np.arange(800) % 100, [], []
    for _ in range(80):
        x = rng.uniform(-1, 1, 800)
        v, noise = (rng.normal(size=(2, 800)) + rng.normal(size=(2, 100))[:, town]) / np.sqrt(2)
        chance = np.where((x > 0) & (v > 0), 0.4, 1.0)
        y = (1 + x) * (x + v) + x + noise
        data = pd.DataFrame({"y": y, "d": x + v, "x": x, "town": town, "w": 1 / chance})
        data = data[rng.uniform(size=800) < chance]
        model = cb.wade("y ~ d | x", data, weights="w", cluster="town")
        x = data["x"]
        true = {"treatment_mean": x, "outcome_mean": (2 + x) * x, "variance": 1 + 0 * x}
        true = pd.DataFrame(true).assign(response=(1 + x) * data["d"] + x)
        check = quietly(model.evaluate_weights, (data["d"] - x) * (1 + x), nuisance=true, n_jobs=1)
        table = check.estimates()
        z.append((table["estimate"] - 4 / 3) / table["std_error"])
        alarms.append(check.checks()["rejected"])
    # Three Monte Carlo errors each.
    np.testing.assert_allclose(np.std(z, axis=0), 1, atol=0.24)
    np.testing.assert_allclose(np.mean(z, axis=0), 0, atol=0.34)
    assert np.mean(alarms, axis=0).max() < 0.125


def test_values_are_matched_to_the_rows_by_index(model, survey):
    values = survey["$dose_$"] - survey["x1"] / 8
    by_index = quietly(model.evaluate_weights, values[::-1], **QUICK)
    by_call = quietly(model.evaluate_weights, lambda d, x: d - x["x1"] / 8, **QUICK)
    assert by_index.summary().as_text() == pickle.loads(pickle.dumps(by_call)).summary().as_text()


def test_a_failed_general_fit_leaves_the_rest_standing():
    data = draw(1, 300)
    tiny = pd.DataFrame({"variance": np.full(300, 1e-4)})
    check = quietly(cb.wade(FORMULA, data).evaluate_weights, valid, nuisance=tiny, learner="linear")
    assert list(check.efficiency().index) == ["yours", "homoskedastic"]
    assert "left out" in check.summary().as_text()


@pytest.mark.filterwarnings("ignore:.*repeat another row")
def test_a_weight_unrelated_to_the_dose_gets_no_pvalue():
    data = draw(1, 300)
    data = pd.concat([data, data], ignore_index=True)
    alpha = np.repeat([1.0, -1.0], 300) + 1e-3 * data["d"]
    with pytest.warns(cb.DenominatorWarning, match="barely related"):
        assert cb.wade(FORMULA, data).evaluate_weights(alpha, **QUICK).pvalues.isna().all()


@pytest.mark.parametrize(
    ("alpha", "message"),
    [
        (np.arange(5), "5 rows"),
        (np.ones((300, 2)), "one number for each row"),
        (np.ones(300), "does not vary"),
        (np.append(np.arange(299), np.nan), "missing or infinite in 1"),
        (["a"] * 300, "not real numbers"),
        (lambda d, x: x[:, 0], "DataFrame"),
        (lambda d: d, "alpha.dose, controls."),
        (3.0, "alpha"),
    ],
)
def test_a_weight_that_cannot_be_read_is_refused(alpha, message):
    with pytest.raises(cb.ContbalError, match=message):
        cb.wade(FORMULA, draw(1, 300)).evaluate_weights(alpha)
