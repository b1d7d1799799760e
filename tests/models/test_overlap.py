import dataclasses
import pickle
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

import contbal as cb
from contbal import inference
from contbal.inference import Estimate, combine_contrasts
from contbal.nuisance.values import Arms
from contbal.scores import pairwise, tilted_means
from tests.benchmarks.overlap_coverage import DESIGNS, ESTIMANDS

DESIGN = DESIGNS["logit"]
FORMULA = "y ~ arm | x1 + x2 + x3 + x4"
NAMES = ["b - a", "c - a", "c - b"]
QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}
NCDS = (
    "white + maemp + C(scht) + C(qmab) + C(qmab2) + C(qvab) + C(qvab2) + paed_u + maed_u + agepa"
    " + agema + sib_u"
)
both_estimands = pytest.mark.parametrize("estimand", ESTIMANDS)


def draw(n, seed=0):
    return DESIGN.draw(n, np.random.default_rng(seed))


def matrices(true):
    return [true.filter(like=name).to_numpy() for name in ("treatment", "response", "variance")]


def two_arms(n, seed=0):
    """The rows of the first two arms, and their true nuisances."""
    data, true = draw(n, seed)
    true = true.loc[data["arm"] != "c", ~true.columns.str.endswith("[c]")].copy()
    e = ["treatment_mean[a]", "treatment_mean[b]"]
    true[e] = true[e].div(true[e].sum(axis=1), axis=0)
    return data.loc[true.index].assign(d=lambda frame: 1.0 * (frame["arm"] == "b")), true


@pytest.fixture(scope="module")
def data():
    return draw(600)[0]


@pytest.fixture(scope="module")
def large():
    return draw(40_000, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    """Three splits, with clusters and sampling weights."""
    rng = np.random.default_rng(0)
    data = data.assign(w=rng.uniform(0.5, 2, 600), g=[f"g{i // 4}" for i in range(600)])
    data.index += 1000
    return cb.overlap(FORMULA, data, weights="w", cluster="g").fit(**QUICK | {"repeats": 3})


# The score


@both_estimands
def test_estimates_and_covariance_match_a_loop_over_rows(estimand):
    data, true = draw(400)
    data["w"], data["g"] = np.random.default_rng(1).uniform(1, 3, 400), np.arange(400) // 5
    e, mu, var = matrices(true)
    a, b = np.zeros((400, 3)), np.zeros(400)
    for i, (arm, y) in enumerate(zip(data["arm"], data["y"], strict=True)):
        j, s2 = "abc".index(arm), var[i] if estimand == "general" else np.ones(3)
        h, r = 1 / sum(s2 / e[i]), y - mu[i, j]
        b[i] = (h / e[i, j]) ** 2 * (2 * s2[j] - r**2 if estimand == "general" else 1)
        a[i] = b[i] * mu[i]
        a[i, j] += h / e[i, j] * r
    a, b = a * data[["w"]].to_numpy(), b * data["w"].to_numpy()
    means = a.sum(axis=0) / b.sum()
    sums = ((a - np.outer(b, means)) / b.sum()).reshape(80, 5, 3).sum(axis=1)
    cov, contrast = sums.T @ sums * 80 / 79, np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])

    fit = cb.overlap(FORMULA, data, weights="w", cluster="g").fit(estimand, nuisance=true)
    assert list(fit.params.index) == NAMES
    assert fit.df_resid == 79
    assert_allclose(fit.params, contrast @ means)
    assert_allclose(fit.cov_params(), contrast @ cov @ contrast.T)
    assert_allclose(fit.arm_means()["estimate"], means)
    assert_allclose(fit.arm_means()["std_error"], np.sqrt(np.diag(cov)))


@both_estimands
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32 - 1), n_arms=st.integers(2, 5))
def test_the_score_is_unbiased_and_orthogonal_in_every_nuisance(estimand, seed, n_arms):
    # One stratum, whose outcomes are μ ± σ, so that expectations are exact sums.
    rng = np.random.default_rng(seed)
    index, mu, log_var = true = rng.normal(size=(3, n_arms)) / 2
    arm = np.repeat(np.arange(n_arms), 2)
    y = mu[arm] + np.tile([-1, 1], n_arms) * np.exp(log_var / 2)[arm]
    sample = cb.Overlap(y, arm.astype(str))._sample

    def moments(index, mu, log_var):
        values = (np.tile(v, (len(y), 1)) for v in (softmax(index), mu, np.exp(log_var)))
        arms = Arms(*list(values)[: 3 if estimand == "general" else 2])
        score = tilted_means(sample, arms)
        return softmax(true[0])[arm] / 2 @ np.column_stack([score.a, score.b])

    h = 1 / np.sum((np.exp(log_var) if estimand == "general" else 1) / softmax(index))
    assert_allclose(moments(*true), h * np.append(mu, 1), atol=1e-12)
    step = 1e-5 * rng.normal(size=true.shape)
    assert np.abs(moments(*true + step) - moments(*true - step)).max() < 1e-11


@both_estimands
def test_true_nuisances_recover_the_target_found_by_quadrature(large, estimand):
    fit = cb.overlap(FORMULA, large[0]).fit(estimand, nuisance=large[1])
    means = fit.arm_means()
    other = DESIGN.truth(next(name for name in ESTIMANDS if name != estimand), 2**14)
    assert (np.abs(fit.params - DESIGN.truth(estimand, 2**14)) < 3 * fit.bse).all()
    assert (np.abs(fit.params - other) > 3 * fit.bse).all()
    assert (abs(means["estimate"] - DESIGN.means(estimand, 2**14)) < 3 * means["std_error"]).all()


def test_without_controls_the_contrasts_are_differences_of_means(data):
    fit = cb.overlap("y ~ arm | 1", data).fit(repeats=1)
    groups = data.groupby("arm")["y"]
    means, variances = groups.mean(), groups.var() / groups.size()
    assert_allclose(fit.params, [b - a for a, b in combinations(means, 2)], atol=0.005)
    assert_allclose(fit.bse**2, [b + a for a, b in combinations(variances, 2)], rtol=0.04)


# Two arms


@both_estimands
def test_with_two_arms_and_the_same_nuisances_it_equals_wade(estimand):
    data, by_arm = two_arms(900)
    data["w"], data["g"] = 2 + data["x4"], np.arange(len(data)) // 3
    e, mu, var = matrices(by_arm)
    shares = e / var if estimand == "general" else e
    shares, rows, d = shares / shares.sum(axis=1)[:, None], range(len(e)), data["d"].astype(int)
    as_dose = {
        "treatment_mean": shares[:, 1],
        "outcome_mean": np.sum(shares * mu, axis=1),
        "response": mu[rows, d],
        "variance": var[rows, d],
    }
    options = {"weights": "w", "cluster": "g"}
    wade = cb.wade("y ~ d | x1", data, **options).fit(estimand, nuisance=as_dose)
    for nuisance in (by_arm, as_dose):
        fit = cb.overlap("y ~ arm | x1", data, **options).fit(estimand, nuisance=nuisance)
        assert_allclose([fit.params, fit.bse], [wade.params, wade.bse], rtol=1e-9)


@both_estimands
def test_with_two_arms_the_default_fit_is_that_of_wade(estimand):
    data, options = two_arms(450)[0], {"repeats": 2, "folds": 2, "n_jobs": 1}
    wade = cb.wade("y ~ d | x1 + x2", data).fit(estimand, **options)
    fit = cb.overlap("y ~ arm | x1 + x2", data).fit(estimand, **options)
    assert list(fit.params.index) == ["b - a"]
    assert_allclose([fit.params, fit.bse], [wade.params, wade.bse], rtol=1e-9)
    assert_allclose(fit.by("x2 > 0").params, wade.by("x2 > 0").params, rtol=1e-9)
    assert_allclose(fit.sensitivity().bounds, wade.sensitivity().bounds, rtol=1e-9)
    assert_allclose(np.diff(fit.arm_means()["estimate"]), fit.params)
    assert "outcome_mean" in fit.summary().as_text()


@both_estimands
def test_two_arms_have_the_same_means_as_a_dose_as_by_arm(estimand):
    data, true = two_arms(6000)
    model = cb.overlap(FORMULA, data)
    as_dose, by_arm = model.fit(estimand, repeats=1, folds=3), model.fit(estimand, nuisance=true)
    ours, oracle = as_dose.arm_means(), by_arm.arm_means()
    assert (abs(ours["estimate"] - oracle["estimate"]) < 1.5 * oracle["std_error"]).all()
    assert_allclose(ours["std_error"], oracle["std_error"], rtol=0.25)
    assert as_dose.row_weights()["stratum"].corr(by_arm.row_weights()["stratum"]) > 0.85


def test_ncds_is_within_a_standard_error_of_overlap_weighting_by_logit(reference_data):
    fit = cb.overlap(f"wage ~ Dany | {NCDS}", pd.read_csv(reference_data / "ncds.csv")).fit()
    assert abs(fit.params.item() - 0.179129) < 0.0156
    assert fit.bse.item() == pytest.approx(0.0156, rel=0.1)


# Fitted nuisances


def test_the_default_learner_comes_close_to_the_true_nuisances():
    data, true = draw(4000, seed=2)
    model = cb.overlap(FORMULA, data)
    general = model.fit("general", repeats=1, n_jobs=1, progress=False)
    e, mu, var = matrices(general.predictions())
    assert e.min() > 0
    assert_allclose(e.sum(axis=1), 1)
    # Balancing on k functions adds noise with an SD of about √(2k/n) / 2 to each propensity.
    assert np.abs(e - matrices(true)[0]).mean() < 0.06
    assert np.median(np.abs(mu - matrices(true)[1])) < 0.15
    assert np.median(np.abs(np.log(var / matrices(true)[2]))) < 0.2
    for estimand in ESTIMANDS:
        ours = model.fit(estimand, nuisance=general.predictions())
        oracle = model.fit(estimand, nuisance=true)
        assert (np.abs(ours.params - oracle.params) < 1.5 * oracle.bse).all()
    assert_allclose(ours.params, general.params, rtol=1e-12)


def test_a_logit_classifier_recovers_a_multinomial_logit_with_many_arms():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 2))
    e = softmax(x @ rng.normal(size=(2, 6)) / 2, axis=1)
    arm = (rng.uniform(size=(6000, 1)) > e.cumsum(axis=1)[:, :-1]).sum(axis=1)
    learner = {"treatment_mean": LogisticRegression(), "response": LinearRegression()}
    model = cb.Overlap(arm + x[:, 0] + rng.normal(size=6000), arm, x)
    fit = model.fit(learner=learner, folds=2, n_jobs=1)
    assert np.abs(matrices(fit.predictions())[0] - e).mean() < 0.015
    assert (np.abs(fit.params - [b - a for a, b in combinations(range(6), 2)]) < 3 * fit.bse).all()


def test_a_classifier_can_fit_a_binary_outcome_too(data):
    model = cb.overlap("I(5 + 2 * (y > 0.5)) ~ arm | x1 + x2", data)
    means = matrices(model.fit(**QUICK | {"learner": LogisticRegression()}).predictions())[1]
    assert 5 < means.min() < 5.5 < 6.5 < means.max() < 7


@pytest.mark.usefixtures("first_stage_only")
def test_no_outcome_reaches_its_own_nuisances(data):
    folds = np.arange(600) % 2
    changed = data.assign(y=data["y"] + 0.3 * data["x4"] * (folds == 0))
    before, after = (
        cb.overlap(FORMULA, frame).fit("general", folds=folds, n_jobs=1).predictions()
        for frame in (data, changed)
    )
    pd.testing.assert_frame_equal(before[folds == 0], after[folds == 0])
    assert not np.allclose(before[folds == 1], after[folds == 1])


def test_units_shifts_and_labels_move_the_contrasts_as_they_should(data):
    changed = data.assign(
        y=1000 * (data["y"] + 5 * (data["arm"] == "b")),
        arm=data["arm"].map({"a": "z", "b": "b", "c": "c"}),
    )
    before, after = (
        cb.overlap(FORMULA, frame).fit("general", folds=2, repeats=2, n_jobs=1)
        for frame in (data, changed)
    )
    ba, ca, cb_ = before.params
    assert list(after.params.index) == ["c - b", "z - b", "z - c"]
    assert_allclose(after.params / 1000, [cb_ - 5, -ba - 5, -ca], atol=1e-4)
    assert_allclose(after.bse / 1000, before.bse.iloc[[2, 0, 1]], rtol=1e-3)


def test_what_the_own_predictions_lack_is_fitted():
    data, true = draw(600)
    own = true[["response[b]", "variance[c]", *true.filter(like="treatment")]]
    fit = cb.overlap(FORMULA, data).fit("general", nuisance=own, variance_floor=0.9, **QUICK)
    predictions, learners = fit.predictions(), fit.nuisance_fit()["learner"]
    assert set(learners.index[learners == "supplied"]) == set(own)
    assert_allclose(predictions["response[b]"], own["response[b]"])
    assert_allclose(predictions["variance[c]"], own["variance[c]"].clip(lower=0.9))
    assert predictions["variance[b]"].min() == 0.9
    assert any("variance floor" in note for note in fit.notes)


def test_a_noisy_arm_does_not_set_the_floor_of_a_quiet_one(data):
    noise = np.random.default_rng(0).normal(size=600) * np.where(data["arm"] == "a", 20, 1)
    fit = cb.overlap("y ~ arm | x4", data.assign(y=noise)).fit("general", **QUICK)
    assert 0.5 < fit.predictions()["variance[b]"].median() < 2


def test_sampling_weights_undo_informative_sampling():
    data = draw(12_000, seed=3)[0]
    chance = np.where((data["arm"] == "b") & (data["y"] > 1), 0.2, 0.7)
    data = data.assign(w=1 / chance)[np.random.default_rng(0).uniform(size=12_000) < chance]
    weighted, plain = (
        cb.overlap(FORMULA, data, weights=w).fit(folds=2, repeats=1, n_jobs=1) for w in ("w", None)
    )
    truth = DESIGN.truth("homoskedastic", 2**14)
    assert (np.abs(weighted.params - truth) < 3 * weighted.bse).all()
    assert abs(plain.params - truth).iloc[0] > 3 * plain.bse.iloc[0]


def test_whole_clusters_go_to_a_fold(fit):
    assert fit.predictions().groupby(fit.influence()["cluster"])["fold"].nunique().max() == 1


# Repeated splits


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32 - 1), n_arms=st.integers(2, 5), repeats=st.integers(2, 6))
def test_combined_contrasts_add_up_and_ignore_the_order_of_the_arms(seed, n_arms, repeats):
    rng, matrix = np.random.default_rng(seed), pairwise(n_arms)
    roots = rng.normal(size=(repeats, n_arms, n_arms))
    means = [Estimate(rng.normal(size=n_arms), root @ root.T) for root in roots]
    combined = combine_contrasts([split.transform(matrix) for split in means], n_arms)
    projection = matrix @ np.linalg.pinv(matrix)
    assert_allclose(projection @ combined.params, combined.params, atol=1e-9)
    assert_allclose(projection @ combined.cov, combined.cov, atol=1e-9)
    assert np.sum(np.linalg.eigvalsh(combined.cov) > 1e-9) == n_arms - 1
    shuffled = matrix[:, rng.permutation(n_arms)]
    again = combine_contrasts([split.transform(shuffled) for split in means], n_arms)
    expected = combined.transform(shuffled @ np.linalg.pinv(matrix))
    assert_allclose(again.params, expected.params, atol=1e-9)
    assert_allclose(again.cov, expected.cov, atol=1e-9)


def test_one_wild_split_is_outvoted():
    matrix = pairwise(3)
    means = [[0, 1, 2]] * 4 + [[0, 90, -70]]
    splits = [Estimate(np.array(m), np.diag([1.0, 2, 3])).transform(matrix) for m in means]
    combined = combine_contrasts(splits, 3)
    assert_allclose(combined.params, inference.combine(splits).params)
    assert_allclose(combined.cov, splits[0].cov)


def test_standard_errors_follow_the_median_rule(fit):
    splits = fit.splits()
    estimates, ses = splits["estimate"].unstack(), splits["std_error"].unstack()
    assert_allclose(fit.bse**2, (ses**2 + (estimates - fit.params) ** 2).median())
    assert fit.params["b - a"] + fit.params["c - b"] == pytest.approx(fit.params["c - a"])
    assert_allclose(np.diff(fit.arm_means()["estimate"]), fit.params[["b - a", "c - b"]])


# Results


def test_the_joint_test_counts_one_degree_less_than_the_arms(fit):
    two = ["c - a", "c - b"]
    f = fit.params[two] @ np.linalg.solve(fit.cov_params().loc[two, two], fit.params[two]) / 2
    for test in (
        fit.equality_test(),
        fit.wald_test(np.eye(3)),
        fit.wald_test("b - a = 0, c - b = 0"),
    ):
        assert (test.df_num, test.df_denom) == (2, 149)
        assert test.statistic == pytest.approx(f)
        assert test.pvalue == pytest.approx(stats.f.sf(f, 2, 149))
    assert fit.t_test("(c - a) - (b - a) = 0").sd.item() == pytest.approx(fit.bse["c - b"])


def test_true_propensities_balance_the_arms_on_the_target_population(large):
    fit = cb.overlap(FORMULA, large[0]).fit("general", nuisance=large[1])
    table, target = fit.balance("x1 + I(x2**2)"), fit.target_population("x1 + I(x2**2)")["target"]
    assert table["before"].abs().max() > 0.5
    chance = 3 / np.sqrt(fit.arm_means()["effective_rows"].min())
    assert table["after"].abs().max() < chance < 0.1
    spread = large[0]["x1"].std()
    assert table["mean_after"].sub(target.iloc[:2], level=0).abs().max() < chance * spread
    groups = large[0].groupby("arm")["x1"]
    gap = (groups.mean()["b"] - groups.mean()["a"]) / np.sqrt(groups.var(ddof=0).mean())
    assert table["before"]["x1", "b"] - table["before"]["x1", "a"] == pytest.approx(gap)


def test_row_weights_give_back_the_balance_table(fit, data):
    weights = fit.row_weights()
    assert weights.index.equals(data.index + 1000)
    w, arm = (weights["balancing"] * weights["sampling"]).to_numpy(), data["arm"]
    sums = pd.DataFrame({"w": w, "w2": w**2, "wx": w * data["x1"]}).groupby(arm).sum()
    assert_allclose(sums["wx"] / sums["w"], fit.balance().loc["x1", "mean_after"])
    assert_allclose(sums["w"] ** 2 / sums["w2"], fit.arm_means()["effective_rows"])


def test_influence_predicts_the_effect_of_dropping_a_row():
    data, true = draw(1500)
    data.loc[data.eval("abs(x1) + abs(x3)").idxmin(), "y"] += 40
    fit = cb.overlap(FORMULA, data).fit(nuisance=true)
    pulls, top = fit.influence()[NAMES], fit.most_influential(1)
    assert top["outcome"].item() == data["y"].max()
    without = cb.overlap(FORMULA, data.drop(top.index)).fit(nuisance=true.drop(top.index))
    assert_allclose(fit.params - without.params, top[NAMES].iloc[0], atol=1e-3)
    assert_allclose(pulls.T @ pulls, fit.cov_params())


def test_clusters_are_ranked_by_their_summed_influence(fit):
    sums = fit.influence().groupby("cluster")[NAMES].sum()
    top = fit.most_influential(2, clusters=True)
    assert top.index[0] == (sums**2 / (sums**2).sum()).max(axis=1).idxmax()
    assert_allclose(top[NAMES], sums.loc[top.index])


def test_subgroups_recover_each_groups_contrasts(large):
    data, true = large
    fit = cb.overlap(FORMULA, data).fit(nuisance=true)
    rows = data["x2"] > 0
    alone = cb.overlap(FORMULA, data[rows]).fit(nuisance=true[rows])
    assert_allclose(fit.by("x2 > 0").params.iloc[3:], alone.params)
    # The effect of b over a is 1 + x1 + x3 / 2.
    line = fit.project("x1 + x3")
    assert (np.abs(line.params.iloc[::3] - [1, 1, 0.5]) < 3 * line.bse.iloc[::3]).all()


def test_contrasts_add_up_within_subgroups_over_repeated_splits(fit):
    for effects in (fit.by("x4 > 0"), fit.project("x4")):
        assert_allclose(effects.params.to_numpy().reshape(2, 3) @ [1, -1, 1], 0, atol=1e-12)


def test_sensitivity_bounds_surround_each_contrast(fit):
    none = fit.sensitivity(cf_y=0, cf_d=0).bounds
    assert_allclose(none[["ci_lower", "ci_upper"]], fit.conf_int())
    result = fit.sensitivity(benchmark=["x1", "x4"], n_jobs=1)
    assert ((result.bounds["lower"] < fit.params) & (fit.params < result.bounds["upper"])).all()
    shares = result.benchmarks()["cf_y"]
    assert shares["x1"].min() > 10 * shares["x4"].max()


@pytest.mark.parametrize("what", ["balance", "arm_means", "row_weights", "influence"])
def test_plots_keep_dollar_signs_as_text(data, what):
    named = data.assign(arm=data["arm"] + r" $\oops$").rename(columns={"arm": r"$\a$"})
    fit = cb.Overlap(named["y"].rename(r"$\b$"), named[r"$\a$"], named[["x1"]]).fit(**QUICK)
    ax = Figure().subplots()
    assert getattr(fit, f"plot_{what}")(ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert r"\$\a\$" in ax.get_xlabel() + ax.get_ylabel()


def test_a_result_is_frozen_and_survives_pickling(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.estimand = "general"
    text = fit.summary().as_text()
    assert all(word in text for word in (*NAMES, "response[c]", "150 clusters"))
    assert pickle.loads(pickle.dumps(fit)).summary().as_text() == text


@pytest.mark.parametrize("arms", ["ab", "abc"])
@both_estimands
def test_a_loaded_result_prints_the_same(data, arms, estimand, tmp_path):
    rows = data[data["arm"].isin(list(arms))]
    fit = cb.overlap("y ~ arm | x2 + x4", rows).fit(estimand, **QUICK)
    fit.save(tmp_path / "fit")
    loaded = cb.load(tmp_path / "fit")
    assert loaded.summary().as_text() == fit.summary().as_text()
    for table in ("arm_means", "balance", "row_weights", "influence"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())


# Bad input


@pytest.mark.parametrize(("others", "rows"), [("ab", 1), ("ab", 6), ("a", 4)])
def test_an_arm_too_small_to_cross_fit_is_named(data, others, rows):
    arm = np.resize(np.array(list(others), dtype=object), 600)
    arm[:rows] = "rare"
    with pytest.raises(cb.DataError, match=rf"'rare' of 'arm' is too small .*rows: {rows}\)"):
        cb.overlap(FORMULA, data.assign(arm=arm)).fit()


def test_an_arm_in_one_cluster_is_too_small(data):
    data = data.assign(g=np.where(data["arm"] == "c", -1, np.arange(600)))
    with pytest.raises(cb.DataError, match=r"'c' of 'arm' is too small .*clusters: 1\)"):
        cb.overlap(FORMULA, data, cluster="g").fit()


@pytest.mark.parametrize("others", ["a", "ab"])
def test_a_thin_arm_draws_a_warning(data, others):
    arm = np.resize(np.array(list(others), dtype=object), 600)
    arm[:8] = "rare"
    with pytest.warns(cb.OverlapWarning) as caught:
        fit = cb.overlap(FORMULA, data.assign(arm=arm)).fit(repeats=1, n_jobs=1)
    assert any("effective rows are left in 'rare'" in str(w.message) for w in caught)
    assert any("'rare'" in note for note in fit.notes)


def test_an_arm_that_a_control_determines_draws_a_warning(data):
    with pytest.warns(cb.OverlapWarning) as caught:
        cb.overlap(f"{FORMULA} + z", data.assign(z=data["arm"] == "c")).fit(repeats=1, n_jobs=1)
    assert any("tell the arms" in str(w.message) for w in caught)


def test_ordinary_data_draw_no_warning(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cb.ContbalWarning)
        assert not cb.overlap(FORMULA, data).fit(repeats=1, n_jobs=1).notes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="treatment_mean[b]"), r"lacks 'treatment_mean\[b\]'"),
        (lambda t: t.assign(**{"treatment_mean[b]": 0.5}), "add up to one"),
        (lambda t: t.assign(**{"treatment_mean[b]": 0.0}), "zero or negative"),
        (lambda t: t.assign(**{"variance[a]": -1.0}), "zero or negative"),
        (lambda t: t.assign(**{"response[a]": np.nan}), "missing or infinite"),
        (lambda t: t.assign(**{"response[A]": 1.0}), r"Did you mean 'response\[a\]'"),
        (lambda t: t.assign(outcome_mean=1.0), "no nuisance 'outcome_mean'"),
        (lambda t: t.to_numpy(), "must be a DataFrame"),
    ],
)
def test_unusable_predictions_are_refused(change, message):
    data, true = draw(100)
    with pytest.raises(cb.ContbalError, match=message):
        cb.overlap(FORMULA, data).fit("general", nuisance=change(true))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimand": "within"}, "Choose from 'homoskedastic', 'general'"),
        ({"fold": 3}, "Did you mean 'folds'"),
        ({"learner": {"outcome_mean": "linear"}}, "no nuisance 'outcome_mean'"),
        ({"learner": LogisticRegression(), "n_jobs": 1}, "is a classifier"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(cb.ContbalError, match=message):
        cb.overlap(FORMULA, data).fit(**options)


def test_wade_points_to_overlap_for_several_arms(data):
    with pytest.raises(cb.DataError, match=r"cb\.overlap"):
        cb.wade(FORMULA, data)
