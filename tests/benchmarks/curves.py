"""Coverage and precision of `by_dose` and `dose_response`.

python -m tests.benchmarks.curves [STUDY ...] [--draws N]
"""

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import contbal as cb
from contbal.curves.smoothing import local_polynomial
from tests.benchmarks import confounding, curve_designs, real_data, speed, studies

DESIGNS = curve_designs.DESIGNS | curve_designs.SET_ASIDE


def range_draw(straight, number):
    response = np.positive if straight else curve_designs.broken_line
    data = curve_designs.with_mass(response)(2000, studies.generator("ranges", straight, number))
    model = cb.wade("y ~ d | .", data)
    slopes = studies.with_warnings(model.by_dose, [1, 2], rng=number, **studies.ONE_SPLIT)[0]
    z = (slopes.params - (1 if straight else np.array([1, 0, -0.5]))) / slopes.bse
    row = {f"range {j} covers": bool(abs(of) < 1.96) for j, of in enumerate(z, start=1)}
    return [{"straight": straight, **row, "rejects": bool(slopes.equality_test().pvalue < 0.05)}]


def ranges(draws):
    rows = studies.run(range_draw, [(False,), (True,)], draws or 300)
    studies.show("Slopes by range", rows.groupby("straight").mean())


def covers(limits, truth):
    return ((limits[0] < truth) & (truth < limits[1]))[limits[0].notna()]


def curve_draw(name, n, number):
    design = DESIGNS[name]
    data = design.draw(n, studies.generator(name, n, number))
    curve = studies.with_warnings(
        cb.wade("y ~ d | .", data).dose_response, rng=number, **studies.ONE_SPLIT
    )[0]
    truth, slope = design.curve(curve.doses), curve.marginal_effect()
    true_slope = (design.curve(curve.doses + 1e-5) - design.curve(curve.doses - 1e-5)) / 2e-5
    pointwise = covers(curve.conf_int(), truth).set_axis(np.flatnonzero(curve.params.notna()))
    gps = (
        studies.with_warnings(cb.gps("y ~ d | .", data).fit, draws=50, n_jobs=1, progress=False)[0]
        if name != "mass at zero"
        else None
    )
    row = {"design": name, "n": n, "blank": curve.params.isna().mean()}
    row["uniform"] = bool(covers(curve.simultaneous_conf_int(draws=20_000), truth).all())
    row["slope"] = covers(slope.conf_int(), true_slope).mean()
    row["rmse"] = np.nanmean((curve.params - truth) ** 2)
    if gps is not None:
        row["GPS's rmse"] = np.mean((gps.dose_response(curve.doses).estimate - truth) ** 2)
    return [row | {f"dose {j}": float(of) for j, of in pointwise.items()}]


def report(title, names, draws, n=2000):
    means = (
        studies.run(curve_draw, [(name, n) for name in names], draws)
        .groupby("design", sort=False)
        .mean()
    )
    by_dose = means.filter(like="dose ")
    table = pd.DataFrame({"pointwise": by_dose.mean(axis=1), "worst dose": by_dose.min(axis=1)})
    table = table.join(means[["uniform", "slope", "blank"]]).join(means.filter(like="rmse") ** 0.5)
    studies.show(f"{title}: {draws} draws", table)


def bands(draws):
    report("Bands", ["Takatsu and Westling", "skewed"], draws or 300)


def further(draws):
    report("Further designs", ["mass at zero", "index"], draws or 100)


def set_aside(draws):
    report("Set aside", list(curve_designs.SET_ASIDE), draws or 100)


def mass_draw(kind, n, number):
    data, options = curve_designs.with_mass_points(kind, n, studies.generator(kind, n, number))
    curve, said = studies.with_warnings(
        cb.WADE(*data, **options).dose_response, [0, 1.5], rng=number, **studies.ONE_SPLIT
    )
    errors = curve.params - [0.4 * (kind != "zero outcome"), 0.46]
    row = {"design": kind, "widened": any("widened" in note for note in curve.notes)}
    row["warned"] = any(isinstance(of, cb.ConfoundingWarning) for of in said)
    return [
        row | {"dose": at, "error": error, "se": se, "covers": abs(error) < 1.96 * se}
        for at, error, se in zip(curve.doses, errors, curve.bse, strict=True)
        if np.isfinite(error)
    ]


def masses(draws):
    cells = [(kind, 2000) for kind in curve_designs.MASS_POINTS]
    by_dose = studies.run(mass_draw, cells, draws or 100).groupby(["dose", "design"], sort=False)
    studies.show("Mass points", by_dose.mean().assign(sd=by_dose.error.std()).sort_index())


def confounded_draw(name, n, setting, number):
    """The curve's rise between two doses, under one of the confounding designs."""
    rng = studies.generator(name, n, number)
    x, e, g = confounding.controls_and_means(name, n, rng)
    # A curve needs more overlap than an average slope does.
    e = (e - e.mean()) * min(0.6 / e.std(), 1)
    v, noise = rng.normal(size=(2, n))
    d, ends, at_mass = e + v, [-1, 1], np.zeros(n)
    if setting != "no mass":
        # The confounding decides who takes no dose, and perhaps how much the others take.
        e, at_mass = e * (setting == "mass and dose"), expit(-0.5 - 1.5 * e)
        d, ends = np.where(rng.uniform(size=n) < at_mass, -4, np.maximum(e + v, -3.9)), [-4, 0]
    # Where the confounding acts on one side alone, the effect of taking any dose varies with it.
    acts = {"only at the mass": d == -4, "only elsewhere": d != -4}.get(setting, 1)
    model = cb.WADE(np.sin(d) + acts * (g - g.mean()) + noise, d, x.T)
    curve, said = studies.with_warnings(model.dose_response, ends, rng=number, **studies.ONE_SPLIT)
    rise = np.diff(curve.params).item()
    se = np.sqrt([-1, 1] @ np.array(curve.cov_params()) @ [-1, 1])
    # The oracle knows the outcome's mean and the dose's density, and smooths as the fit does.
    pulls = np.zeros(n)
    density = np.mean([(1 - at_mass[i]) * norm.pdf(d - e[i]) for i in range(200)], axis=0)
    for sign, at, bandwidth in zip((-1, 1), ends, curve.support().bandwidth, strict=True):
        if bandwidth:
            local = local_polynomial(d, 1.0 * (d != -4), at, bandwidth, slope=False)
            weights = density / (1 - at_mass) / norm.pdf(v)
            pulls[local.rows] += sign * local.weights * weights[local.rows]
        else:
            pulls += sign * (d == at) / at_mass / n
    pulls *= noise
    error = rise - np.diff(np.sin(ends)).item()
    row = {"design": name, "bias": (error - pulls.sum()) / se, "covers": abs(error) < 1.96 * se}
    row["in oracle's"] = (error - pulls.sum()) / np.linalg.norm(pulls)
    row["se/oracle"] = se / np.linalg.norm(pulls)
    row["widened"] = any("widened" in note for note in curve.notes)
    return [row | {"warned": any(isinstance(w, cb.ConfoundingWarning) for w in said)}]


def confounded(draws):
    settings = "mass", "mass and dose", "only at the mass", "only elsewhere"
    cells = [("no mass", 2000, 6), *((of, 2000, 3) for of in settings)]
    cells += [("no mass", 20_000, 1), ("mass", 20_000, 1)]
    for title, names in (
        ("Development", confounding.DEVELOPMENT),
        ("Set aside", confounding.SET_ASIDE),
    ):
        for setting, n, usual in cells:
            designs = [(name, n, setting) for name in names]
            rows = studies.run(confounded_draw, designs, draws or usual)
            table = rows.groupby("design", sort=False).mean()
            confounding.report(f"{title}, {setting}, n = {n:,}", table)


def point_draw(n, number):
    data = curve_designs.colangelo_lee(n, studies.generator("point", n, number))
    curve = cb.wade("y ~ d | .", data).dose_response([0], rng=number, **studies.ONE_SPLIT)
    error, se = curve.params.item(), curve.bse.item()
    return [{"n": n, "bias": error, "rmse": error**2, "se": se, "covers": abs(error) < 1.96 * se}]


def at_zero(draws):
    for n in (1000, 10_000):
        table = studies.run(point_draw, [(n,)], draws or 300).groupby("n").mean()
        studies.show("Colangelo and Lee, at a dose of 0", table.assign(rmse=table.rmse**0.5))


def job_corps(draws):
    print(real_data.jobcorps().dose_response([160, 400, 1120, 1600]).summary())


def timing(draws):
    """Run it on an idle machine."""
    for n in (10_000, 100_000, 1_000_000):
        model = cb.WADE(*speed.draw(n))
        (fit, _), (curve, _) = speed.in_turn(2 if n < 10**6 else 1, model.fit, model.dose_response)
        print(f"n={n:>9,}  fit {fit:.2f} s  curve {curve:.2f} s  ratio {curve / fit:.1f}")


if __name__ == "__main__":
    studies.main(
        __doc__, ranges, bands, further, set_aside, masses, confounded, at_zero, job_corps, timing
    )
