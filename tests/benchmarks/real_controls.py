"""Coverage on the reference data's own controls and noise.

python -m tests.benchmarks.real_controls [STUDY ...] [--draws N]
"""

import contbal as cb
from tests.benchmarks import studies
from tests.benchmarks.populations import DATA, population


def real_controls_draw(name, n, varying, estimands, number):
    of = population(name, varying)
    rows, d, y = of.draw(n, studies.generator(name, n, number))
    model = studies.with_warnings(cb.WADE, y, d, of.x[rows])[0]
    fits, warned = studies.with_warnings(model.compare, estimands, rng=number, **studies.ONE_SPLIT)
    said = set(map(str, warned))
    return [
        {
            "data": name,
            "estimand": estimand,
            "error": fit.params.item() - of.target(estimand),
            "se": fit.bse.item(),
            "known": of.with_true_weights(estimand, rows, d, y) - of.target(estimand),
            "warned": any(note in said for note in fit.notes),
        }
        for estimand, fit in fits.items()
    ]


def measure(title, varying, estimands, draws):
    rows = studies.run(real_controls_draw, [(of, 2000, varying, estimands) for of in DATA], draws)
    rows["covers"] = rows.error.abs() < 1.96 * rows.se
    rows["covers, unwarned"] = rows.covers.where(~rows.warned).astype(float)
    rows["bias"] = (rows.error - rows.known) / rows.se
    groups = rows.groupby(["estimand", "data"], sort=False)
    table = groups[["covers", "warned", "covers, unwarned", "bias"]].mean()
    table["se/sd"] = groups.se.mean() / groups.error.std()
    table["sd/known"] = groups.error.std() / groups.known.std()
    studies.show(title, table.sort_index(level=0, sort_remaining=False))


def constant(draws):
    measure("A constant effect", False, ["homoskedastic", "adaptive"], draws or 100)


def varying(draws):
    estimands = ["homoskedastic", "within", "covariate-robust", "general"]
    measure("An effect that rises with the noise", True, estimands, draws or 40)


if __name__ == "__main__":
    studies.main(__doc__, constant, varying)
