"""Absorbed fixed effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

import contbal as cb
from tests.benchmarks import panel_designs
from tests.benchmarks.panel_designs import Panel
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
EFFECTS = ["unit", "period"]
CIGARETTES = "np.log(sales) ~ np.log(price / cpi) | np.log(ndi / cpi)"


def drawn(panel):
    data = panel.draw(np.random.default_rng(0))
    return data[data.duplicated("unit", keep=False)].reset_index(drop=True)


@pytest.fixture(scope="module")
def data():
    return drawn(Panel(150, 6))


@pytest.fixture(scope="module")
def fit(data):
    return cb.wade("y ~ d | .", data, absorb=EFFECTS).fit(**ONE_SPLIT)


def oracle(panel, data):
    e, g = panel.means(data.filter(like="x").to_numpy().T)
    known = {"treatment_mean": e, "outcome_mean": 0.5 * e + g}
    return cb.wade("y ~ d | 1", data, absorb=EFFECTS).fit(nuisance=known)


def test_least_squares_own_predictions_give_its_estimate_and_error(reference_data):
    data = pd.read_csv(reference_data / "cigar.csv")
    y, d, x = "np.log(sales)", "np.log(price / cpi)", "np.log(ndi / cpi) + C(state) + C(year)"
    ols = smf.ols(f"{y} ~ {d} + {x}", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.state, "use_correction": False}
    )
    own = {
        name: smf.ols(f"{of} ~ {x}", data).fit().fittedvalues
        for name, of in (("treatment_mean", d), ("outcome_mean", y))
    }
    model = cb.wade(CIGARETTES, data, absorb=["state", "year"])
    exact, linear = model.fit(nuisance=own), model.fit(learner="linear")
    assert exact.params.item() == pytest.approx(-1.03488, abs=1e-5)
    assert exact.bse.item() == pytest.approx(ols.bse[d] * np.sqrt(46 / 45 * 1379 / (1379 - 29)))
    assert linear.params.item() == pytest.approx(-1.03488, abs=0.3 * 0.22)
    assert linear.bse.item() == pytest.approx(0.22, rel=0.1)


def test_with_no_controls_it_is_weighted_least_squares_on_dummies(data):
    data = data.assign(w=np.exp(data.x0), region=data.unit % 4)
    fit = cb.wade("y ~ d | 1", data, absorb=["unit", "region:period"], weights="w").fit()
    theirs = smf.wls("y ~ d + C(unit) + C(region):C(period)", data, weights=data.w).fit()
    assert fit.params.item() == pytest.approx(theirs.params["d"])
    effects_only = smf.wls("y ~ C(unit) + C(region):C(period)", data, weights=data.w).fit()
    assert f"{1 - theirs.ssr / effects_only.ssr:.3f}" in fit.summary().as_text()


@pytest.mark.parametrize("name", ["200 × 6", "50 × 30", "index, persistent"])
def test_the_estimate_is_near_the_oracles_where_least_squares_is_not(name):
    panel = panel_designs.PANELS[name]
    data = drawn(panel)
    model, known = cb.wade("y ~ d | .", data, absorb=EFFECTS), oracle(panel, data)
    fit = model.fit(**ONE_SPLIT)
    assert abs(fit.params.item() - known.params.item()) < known.bse.item()
    assert fit.bse.item() == pytest.approx(known.bse.item(), rel=0.25)
    linear = model.fit(learner="linear", **ONE_SPLIT)
    assert abs(linear.params.item() - known.params.item()) > 1.5 * known.bse.item()


def test_other_learners_are_fitted_by_the_within_loss():
    panel = Panel(300, 6)
    data = drawn(panel)
    model, known = cb.wade("y ~ d | .", data, absorb=EFFECTS), oracle(panel, data)
    trees = model.fit(learner="lightgbm", folds=3, **ONE_SPLIT)
    with pytest.warns(cb.ConfoundingWarning):
        own = model.fit(learner=LinearRegression(), **ONE_SPLIT)
    errors = [abs(fit.params.item() - known.params.item()) for fit in (trees, own)]
    assert errors[0] < errors[1] / 4
    assert own.params.item() == pytest.approx(
        model.fit(learner="linear", **ONE_SPLIT).params.item(), abs=0.005
    )


@pytest.mark.parametrize("estimand", ["homoskedastic", "adaptive"])
def test_effects_of_any_size_and_a_multiple_of_the_dose_change_nothing_else(data, estimand):
    shift = 50 * np.sin(data.unit) + 20 * np.cos(data.period)
    moved = data.assign(d=data.d + shift, y=data.y - 3 * data.d + 7 * shift)
    before, after = (
        cb.wade("y ~ d | .", of, absorb=EFFECTS).fit(estimand, **ONE_SPLIT) for of in (data, moved)
    )
    assert after.params.item() == pytest.approx(before.params.item() - 3, abs=1e-6)
    assert after.bse.item() == pytest.approx(before.bse.item(), rel=1e-5)


def test_adaptive_weights_gain_precision_from_unequal_noise():
    model = cb.wade("y ~ d | .", drawn(panel_designs.PANELS["unequal noise"]), absorb=EFFECTS)
    fits = model.compare(**ONE_SPLIT)
    assert fits.bse["adaptive"] < 0.7 * fits.bse["homoskedastic"]
    assert ((fits.params - 0.5).abs() < 3 * fits.bse).all()
    assert fits.target_population().loc["x4", "adaptive"] < -0.3


def test_groups_that_change_within_a_unit_keep_their_own_slopes():
    rng, n = np.random.default_rng(0), 30_000
    unit, late = np.arange(n) // 3, 1 * (np.arange(n) % 3 == 2)
    d = rng.normal(size=n)[unit] + (1 + late) * rng.normal(size=n)
    y = 2 * late * d + rng.normal(size=n)[unit] + 0.5 * rng.normal(size=n)
    data = pd.DataFrame({"y": y, "d": d, "unit": unit, "late": late})
    fit = cb.wade("y ~ d | 1", data, absorb=["unit", "late"]).fit()
    np.testing.assert_allclose(fit.by("late").params, [0, 2], atol=0.02)
    np.testing.assert_allclose(fit.project("late").params, [0, 2], atol=0.02)
    assert fit.by("late").notes == fit.notes


def test_units_whose_dose_never_moves_are_counted_and_have_no_weight(data):
    data = data.assign(still=data.unit < 30, d=data.d.where(data.unit >= 30, 1.0))
    fit = cb.wade("y ~ d | x0 + x1", data, absorb="unit").fit(**ONE_SPLIT)
    assert fit.target_population("I(1 * still)").iloc[0]["target"] == 0
    assert f"of units ({data.unit[data.still].nunique()})" in fit.summary().as_text()


def test_singletons_are_dropped_until_none_is_left_and_counted(data):
    # The first new row is alone in its period, and without it the second is alone in its unit.
    extra = data.head(2).assign(unit=999, period=[77, 0])
    model = cb.wade("y ~ d | x0", pd.concat([data, extra], ignore_index=True), absorb=EFFECTS)
    text = " ".join(model.fit(learner="linear", repeats=1).summary().as_text().split())
    assert model.nobs == len(data)
    assert "1 (singleton in unit), 1 (singleton in period)" in text
    with pytest.raises(cb.DataError, match="alone in their level"):
        cb.wade("y ~ d | x0", data, absorb="unit:period")


def test_whole_units_share_a_fold_and_a_cluster(fit, data):
    assert fit.predictions().fold.groupby(data.unit).nunique().max() == 1
    assert (fit.cov_type, fit.df_resid) == ("cluster", data.unit.nunique() - 1)
    assert "clustered by 'unit', the first fixed effect" in fit.summary().as_text()
    assert fit.model.control_names == [f"x{j}" for j in range(6)]


def test_arrays_and_any_number_of_jobs_give_the_same(fit, data):
    for absorb in data[EFFECTS], data[EFFECTS].to_numpy(), [data.unit.astype(str), data.period]:
        model = cb.WADE(data.y, data.d, data.filter(like="x"), absorb=absorb)
        assert model.fit(repeats=1, n_jobs=2).params.item() == fit.params.item()


def test_what_the_effects_absorb_is_an_error_or_a_note(data):
    data = data.assign(born=np.sin(data.unit), age=data.period - np.sin(data.unit))
    with pytest.raises(cb.DataError, match="absorb the treatment 'age'"):
        cb.wade("y ~ age | x0", data, absorb=EFFECTS)
    with pytest.raises(cb.DataError, match=r"within the fixed effects.*'x0'"):
        cb.wade("y ~ I(age + x0) | x0 + x1", data, absorb=EFFECTS)
    model = cb.wade("y ~ d | x0 + born + age + C(period)", data, absorb=EFFECTS)
    assert "The fixed effects absorb 'born', 'age', 'C(period)'" in " ".join(
        model.fit(**ONE_SPLIT).notes
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.fit("general"),
        lambda model: model.compare(["homoskedastic", "gps"]),
        lambda model: model.by_dose(2),
        lambda model: model.dose_response(),
        lambda model: model.evaluate_weights(lambda dose, controls: dose),
    ],
)
def test_what_is_not_valid_with_effects_is_refused(data, call):
    with pytest.raises(cb.OptionError, match="absorb="):
        call(cb.wade("y ~ d | x0", data, absorb=EFFECTS))


@pytest.mark.parametrize("formula", ["y ~ d + x0 | unit + period", "y ~ d | x0 | unit + period"])
def test_fixests_syntax_is_answered_with_the_right_call(data, formula):
    with pytest.raises(cb.FormulaError) as error:
        cb.wade(formula, data)
    assert "cb.wade('y ~ d | x0', data, absorb=['unit', 'period'])" in str(error.value)


def test_sensitivity_is_in_terms_of_the_demeaned_residuals(fit, data):
    v, u = (data[["d", "y"]] - fit.predictions().iloc[:, :2].to_numpy()).T.to_numpy()
    assert np.abs(np.bincount(data.unit, v)).max() < 1e-9
    bias = np.sqrt(0.03**2 / 0.97 * np.mean((u - fit.params.item() * v) ** 2) / np.mean(v**2))
    inflation = fit._fit.nuisances[0].inflation
    bias *= np.sqrt(inflation.treatment / inflation.outcome)
    found = fit.sensitivity(benchmark="x1")
    assert found.bounds["upper"].item() == pytest.approx(fit.params.item() + bias)


def test_a_table_has_a_row_for_each_effect_and_a_file_keeps_them(fit, data, tmp_path):
    pooled = cb.wade("y ~ d | x0", data).fit(learner="linear", repeats=1)
    ols = smf.ols("y ~ d + C(period)", data).fit()
    table = cb.table([ols, pooled, fit], keep="d", labels={"unit": "Firm"}).as_text()
    rows = [line.split() for line in table.splitlines()]
    assert ["Firm", "fixed", "effects", "No", "Yes"] in rows
    assert ["period", "fixed", "effects", "Yes", "No", "Yes"] in rows
    fit.save(tmp_path / "panel")
    loaded = cb.load(tmp_path / "panel")
    assert loaded.summary().as_text() == fit.summary().as_text()
    for method in "dose_weights", "efficiency", "noise_test", "bias_bound", "confounding_check":
        pd.testing.assert_frame_equal(getattr(loaded, method)(), getattr(fit, method)())
    pd.testing.assert_series_equal(loaded.by("x0 > 0").bse, fit.by("x0 > 0").bse)


def test_controls_that_are_all_absorbed_leave_the_plain_within_estimate(data):
    plain, fit = (
        cb.wade(f"y ~ d | {x}", data, absorb="unit + period").fit(**ONE_SPLIT)
        for x in ("1", "np.sin(unit)")
    )
    assert pickle.loads(pickle.dumps(fit)).params.item() == pytest.approx(plain.params.item())


def test_two_effects_with_many_levels_give_the_same_by_iteration(fit, data, monkeypatch):
    monkeypatch.setattr("contbal.effects._MOST_DIRECT_LEVELS", 0)
    other = cb.wade("y ~ d | .", data, absorb=EFFECTS).fit(**ONE_SPLIT)
    assert other.params.item() == pytest.approx(fit.params.item(), abs=1e-6)
