"""The bias that confounding leaves, in standard errors, beside the oracle on the same draws.

python -m tests.benchmarks.confounding [STUDY ...] [--draws N]
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import contbal as cb
from contbal.simulate.confounders import CONFOUNDERS
from tests.benchmarks import links, maps, shapes, speed, studies

DEVELOPMENT = [*CONFOUNDERS, *(shape.__name__ for shape in shapes.DEVELOPMENT)]
SET_ASIDE = [shape.__name__ for shape in shapes.SET_ASIDE]


def controls_and_means(name, n, rng):
    if name not in CONFOUNDERS:
        return next(getattr(of, name) for of in (shapes, maps, links) if hasattr(of, name))(n, rng)
    x = CONFOUNDERS[name].draw_controls(n, rng)
    return x, *CONFOUNDERS[name].means(x)


def draw(name, n, rng):
    """Return y, d and x, and the estimate and standard error of one who knows both means."""
    x, e, g = controls_and_means(name, n, rng)
    v, noise = rng.normal(size=(2, n))
    oracle = 0.5 + v @ noise / (v @ v), np.linalg.norm(v * noise) / (v @ v)
    return (0.5 * (e + v) + g + noise, e + v, x.T), oracle


def confounding_draw(name, n, learner, number):
    data, (oracle, oracle_se) = draw(name, n, studies.generator(name, n, number))
    fit, said = studies.with_warnings(
        cb.WADE(*data).fit, learner=learner, rng=number, **studies.ONE_SPLIT
    )
    row = {"design": name, "n": n, "learner": learner, "estimate": fit.params.iloc[0]}
    row |= {"se": fit.bse.iloc[0], "oracle": oracle, "oracle_se": oracle_se}
    moved, left = fit._fit.second_stage, fit._fit.confounding_left
    row["moved"] = 0 if moved is None else moved.change[0]
    row["functions"] = (moved or left).functions
    row["widened"] = fit._fit.nuisances[0].widening > 1
    return [row | {"warned": any(isinstance(w, cb.ConfoundingWarning) for w in said)}]


def measure(names, n, draws, learner="auto"):
    rows = studies.run(confounding_draw, [(name, n, learner) for name in names], draws)
    rows["bias"] = (rows.estimate - rows.oracle) / rows.se
    rows["first stage"] = rows.bias - rows.moved / rows.se
    # A widened interval lowers the bias in its own standard errors, but not in these.
    rows["in oracle's"] = (rows.estimate - rows.oracle) / rows.oracle_se
    rows["covers"] = (rows.estimate - 0.5).abs() < 1.96 * rows.se
    rows["se/oracle"] = rows.se / rows.oracle_se
    groups = rows.groupby("design", sort=False)
    shown = ["first stage", "bias", "in oracle's", "se/oracle", "covers", "widened", "warned"]
    table = groups[[*shown, "functions"]].mean()
    table["error"] = groups.bias.sem()
    # The oracle's SD is known, so only the ratio to it needs the draws.
    sd = groups.estimate.std() / groups.oracle.std() / np.sqrt(n)
    table["sd/oracle"], table["se/sd"] = sd * np.sqrt(n), groups.se.mean() / sd
    return table


def report(title, table):
    studies.show(title, table)
    print(f"median |bias| {table.bias.abs().median():.2f}, worst {table.bias.abs().max():.2f}")
    print(table[["covers", "widened", "warned"]].mean().round(3).to_dict())


def small(draws):
    report("n = 2,000", measure(DEVELOPMENT, 2000, draws or 40))


def large(draws):
    report("n = 20,000", measure(DEVELOPMENT, 20_000, draws or 4))


def set_aside(draws):
    report("Set aside, n = 2,000", measure(SET_ASIDE, 2000, draws or 40))
    report("Set aside, n = 20,000", measure(SET_ASIDE, 20_000, draws or 4))


def edges(draws):
    for title, designs in ("Maps", maps.DEVELOPMENT), ("Maps set aside", maps.SET_ASIDE):
        for n, usual in (2000, 20), (20_000, 6):
            report(
                f"{title}, n = {n:,}", measure([of.__name__ for of in designs], n, draws or usual)
            )


def linked(draws):
    for n, usual in (2000, 20), (20_000, 3):
        names = [design.__name__ for design in links.DESIGNS]
        report(f"Links, n = {n:,}", measure(names, n, draws or usual))


def few_rows(draws):
    for n in 200, 500:
        for title, names in ("Development", DEVELOPMENT), ("Set aside", SET_ASIDE):
            report(f"{title}, n = {n}", measure(names, n, draws or 10))


def huge(draws):
    report("n = 150,000", measure([*DEVELOPMENT, *SET_ASIDE], 150_000, draws or 1))


SETTINGS = (
    "idle controls",
    "linear controls",
    "a category",
    "noisy copies",
    "binary dose",
    "long tails",
    "weights",
    "clusters",
    "twice as strong",
    "four times as strong",
    "skewed controls",
    "mixed controls",
    "a common factor",
    "two at once",
    "a quiet dose",
    "a quiet outcome",
    "a panel",
)


def setting_draw(name, n, setting, number):
    """A design's confounding, in data that differ in one more way."""
    rng = studies.generator(name, n, number)
    x, e, g = controls_and_means(name, n, rng)
    (v, noise), w, units = rng.normal(size=(2, n)), np.ones(n), np.arange(n)
    z, options = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True), {}
    match setting:
        case "idle controls":
            x = np.vstack([x, rng.normal(size=(60, n)) + 0.5 * rng.normal(size=n)])
        case "linear controls":
            x = np.vstack([x, more := rng.normal(size=(50, n))])
            e, g = e + 0.1 * more[:35].sum(axis=0), g + 0.12 * more[15:].sum(axis=0)
        case "a category":
            level, heights = rng.integers(40, size=n), 0.4 * shapes.fixed(1).normal(size=(2, 40))
            x = np.vstack([x, np.eye(40)[1:, level]])
            e, g = e + heights[0, level], g + heights.sum(axis=0)[level]
        case "noisy copies":
            x = np.vstack([x, z + 0.5 * rng.normal(size=x.shape)])
        case "binary dose":
            e = expit(1.5 * (e - e.mean()) / max(e.std(), 1))
            v = (rng.uniform(size=n) < e) - e
        case "long tails":
            spread = np.exp(0.5 * np.tanh(z[-1]))
            v, noise = spread * (rng.exponential(size=n) - 1), spread * rng.standard_t(3.5, n) / 1.5
        case "weights":
            w = options["weights"] = np.exp(0.7 * rng.normal(size=n) + 0.3 * np.tanh(z[-1]))
        case "clusters":
            units = options["cluster"] = rng.integers(n // 10, size=n)
            v, noise = 0.85 * np.array([v, noise]) + 0.5 * rng.normal(size=(2, n))[:, units]
        case "twice as strong":
            e, g = 2 * e, 2 * g
        case "four times as strong":
            e, g = 4 * e, 4 * g
        case "skewed controls":
            x = np.exp(1.5 * z)
        case "mixed controls":
            x = np.linalg.qr(shapes.fixed(2).normal(size=(len(z), len(z))))[0] @ z
        case "a common factor":
            x = np.vstack([z + 3 * (factor := rng.normal(size=n)), 3 * factor])
        case "two at once":
            others = [of for of in DEVELOPMENT if of not in (name, "ranking")]
            more, *means = controls_and_means(rng.choice(others), n, rng)
            x, (e, g) = np.vstack([x, more]), (np.array([e, g]) + means) / np.sqrt(2)
        case "a quiet dose":
            v = v / 4
        case "a quiet outcome":
            noise = noise / 5
        case "a panel":
            units = options["absorb"] = np.arange(n) // 5
            # The units' own means of the noise join their effects, which the oracle absorbs too.
            means = np.array([np.bincount(units, of) / 5 for of in (v, noise)])
            v, noise = np.array([v, noise]) - means[:, units]
            e, g = np.array([e, g]) + (means + rng.normal(size=n // 5))[:, units]
    model = cb.WADE(0.5 * (e + v) + g + noise, e + v, x.T, **options)
    fit, said = studies.with_warnings(model.fit, rng=number, **studies.ONE_SPLIT)
    scores, se = np.bincount(units, w * v * noise) / (w @ v**2), fit.bse.item()
    bias = (fit.params.item() - 0.5 - scores.sum()) / se
    row = {"setting": setting, "design": name, "bias": bias}
    row["se/oracle"] = se / np.linalg.norm(scores)
    return [row | {"warned": any(isinstance(w, cb.ConfoundingWarning) for w in said)}]


def settings(draws):
    for title, names in ("Development", DEVELOPMENT), ("Set aside", SET_ASIDE):
        cells = [(name, 2000, of) for of in SETTINGS for name in names if name != "ranking"]
        rows = studies.run(setting_draw, cells, draws or 3)
        means = rows.groupby(["setting", "design"], sort=False).mean().abs()
        groups = means.groupby("setting", sort=False)
        table = groups.bias.agg(median="median", worst="max", design=lambda of: of.idxmax()[1])
        table["se/oracle"] = groups["se/oracle"].median()
        studies.show(title, table.assign(warned=groups.warned.mean()))
        sizes = pd.cut(rows.bias.abs(), [0, 1, 2, 4, np.inf])
        studies.show("By a fit's own bias", rows.warned.groupby(sizes).agg(["sum", "size"]))


def rough_draw(n, number):
    (y, d, x), (v, noise) = speed.draw_with_errors(n, shape="rough", seed=number)
    fit = studies.with_warnings(cb.WADE(y, d, x).fit, rng=number, **studies.ONE_SPLIT)[0]
    return [{"bias": (fit.params.iloc[0] - 1 - v @ noise / (v @ v)) / fit.bse.iloc[0]}]


def rough(draws):
    bias = studies.run(rough_draw, [(100_000,)], draws or 6).bias
    print(
        f"\nThe speed benchmark's rough design, n = 100,000: {bias.mean():.2f} ({bias.sem():.2f})"
    )


ARMS = {
    "three": ([-0.5, 0.5], False, "homoskedastic"),
    "five": ([-1, -0.2, 0.4, 1.2], False, "homoskedastic"),
    "one rare": ([-0.3, 1.5, 1.75], False, "homoskedastic"),
    "varying effects": ([-0.5, 0.5], True, "homoskedastic"),
    "unequal noise": ([-0.5, 0.5], True, "general"),
}


def arms_draw(name, n, kind, number):
    """The dose is cut into arms. The rows are the contrasts with the first arm."""
    rng, (cuts, varying, estimand) = studies.generator(name, n, number), ARMS[kind]
    x, e, g = controls_and_means(name, n, rng)
    e, levels = e - e.mean(), np.arange(len(cuts) + 1)[:, None]
    inside = np.digitize(e + rng.normal(size=n), cuts) == levels
    chances = np.diff([0 * e, *(ndtr(cut - e) for cut in cuts), 1 + 0 * e], axis=0).clip(1e-9)
    means = g + varying * levels * 0.5 * (g - g.mean()) / g.std()
    variances = np.exp((estimand == "general") * (0.4 * levels + np.tanh(x[-1] - x[-1].mean())))
    tilt = 1 / np.sum(variances / chances, axis=0)
    w, variance, mean = (np.sum(inside * of, axis=0) for of in (tilt / chances, variances, means))
    noise = np.sqrt(variance) * rng.normal(size=n)
    b = w**2 * (2 * variance - noise**2 if estimand == "general" else 1)
    a = b * means + inside * w * noise
    oracle, target = (
        (a[1:] - a[0]).sum(axis=1) / b.sum(),
        (means[1:] - means[0]) @ tilt / tilt.sum(),
    )
    oracle_se = np.linalg.norm(a[1:] - a[0] - np.outer(oracle, b), axis=1) / b.sum()
    model = cb.Overlap(mean + noise, inside.argmax(axis=0), x.T)
    fit = studies.with_warnings(model.fit, estimand, rng=number, **studies.ONE_SPLIT)[0]
    estimates, errors = (of.to_numpy()[: len(cuts)] for of in (fit.params, fit.bse))
    table = {"kind": kind, "design": name, "bias": (estimates - oracle) / errors}
    table |= {"se/oracle": errors / oracle_se, "covers": abs(estimates - target) < 1.96 * errors}
    table["oracle covers"] = abs(oracle - target) < 1.96 * oracle_se
    return pd.DataFrame(table).to_dict("records")


def arms(draws):
    names = [name for name in [*DEVELOPMENT, *SET_ASIDE] if name != "ranking"]
    rows = studies.run(arms_draw, [(name, 3000, of) for name in names for of in ARMS], draws or 1)
    groups = rows.groupby("kind", sort=False)
    table = groups[["covers", "oracle covers"]].mean().join(groups["se/oracle"].median())
    table["distance from oracle"] = groups.bias.agg(lambda bias: np.sqrt(np.mean(bias**2)))
    studies.show("Arms, n = 3,000", table)


def check(draws):
    """How often the check warns, by the bias of the design and learner."""
    names = [*DEVELOPMENT, *SET_ASIDE, *(shape.__name__ for shape in shapes.UNCONFOUNDED)]
    learners = ("lightgbm", "linear")
    table = pd.concat({of: measure(names, 2000, draws or 5, of) for of in learners})
    studies.show("The check", table[["bias", "warned"]].unstack(0))
    size = pd.cut(table.bias.abs(), [0, 0.3, 1, 2, np.inf])
    rates = table.warned.groupby([table.index.get_level_values(0), size], observed=True)
    studies.show("Share of draws with a warning", rates.agg(["mean", "min", "max", "size"]))


if __name__ == "__main__":
    studies.main(
        __doc__,
        *(small, large, set_aside, edges, linked, few_rows),
        *(settings, huge, rough, arms, check),
    )
