"""Coverage of `overlap` with several arms, heterogeneous effects and poor overlap.

    python -m tests.benchmarks.overlap_coverage --draws 200 --rows 1000

Each line pools a design's pairwise contrasts. Monte Carlo errors, in brackets, come from
resampling the draws. The oracle uses the true nuisances on the same draws. A fit that is refused,
for a denominator that is not positive, counts as a miss.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import contbal as cb

ESTIMANDS = ("homoskedastic", "general")


@dataclass(frozen=True)
class ArmsDesign:
    """Controls uniform on (−1, 1), and a function of them that gives e_j, μ_j and σ_j."""

    controls: int
    nuisances: Callable
    skewed: bool = False

    def draw(self, n, rng):
        """Return the data, and the true nuisances as `nuisance=` takes them."""
        x = rng.uniform(-1, 1, (n, self.controls))
        e, mu, sd = self._at(x)
        arm = (rng.uniform(size=(n, 1)) > e.cumsum(axis=1)[:, :-1]).sum(axis=1)
        noise = (rng.gamma(4, size=n) - 4) / 2 if self.skewed else rng.normal(size=n)
        labels = np.array(list("abcdefgh"[: e.shape[1]]))
        data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(self.controls)])
        data["arm"] = labels[arm]
        data["y"] = (mu + sd * noise[:, None])[np.arange(n), arm]
        true = {"treatment_mean": e, "response": mu, "variance": sd**2}
        columns = {f"{k}[{a}]": v[:, j] for k, v in true.items() for j, a in enumerate(labels)}
        return data, pd.DataFrame(columns)

    def means(self, estimand, points=2**17):
        """Return each arm's tilted mean, by quasi-Monte Carlo quadrature."""
        e, mu, sd = self._at(2 * stats.qmc.Sobol(self.controls, seed=0).random(points) - 1)
        h = 1 / np.sum((sd**2 if estimand == "general" else 1) / e, axis=1)
        return h @ mu / h.sum()

    def truth(self, estimand, points=2**17):
        return np.array([b - a for a, b in combinations(self.means(estimand, points), 2)])

    def _at(self, x):
        return [np.column_stack(np.broadcast_arrays(*of)) for of in self.nuisances(*x.T)]


def _logit(x1, x2, x3, x4):
    index = [0 * x1, 2.5 * x1 + x2 - 0.5, -2 * x1 + 2 * x3 + x2**2 - 0.5]
    base = 2 * x1 + np.sin(2 * x2) + x3**2
    means = [base, base + 1 + x1 + 0.5 * x3, base - 1 + 2 * x1**2 - x2]
    sds = [np.exp(0.5 * x2), 0.7 * np.exp(0.5 * x2 + 0.3 * x1), 1.3 + 0.5 * x3]
    return softmax(index, axis=0), means, sds


def _ordered(x1, x2, x3, x4, x5, x6):
    index = 1.2 * x1 + 0.8 * np.sin(np.pi * x2) + 0.6 * x3 * x4 + 0.4 * x5
    low, high = stats.norm.cdf(-0.3 - index), stats.norm.cdf(index - 1.0)
    base = np.exp(x1) + x2 + x3 * x4 + 0.5 * x6
    means = [base, 1.3 * base + 0.5 * x5, 1.6 * base + np.abs(x2)]
    sd = 0.5 + 0.4 * np.exp(x1)
    return [low, 1 - low - high, high], means, [sd, 1.2 * sd, 1.5 * sd]


def _steps(x1, x2, x3, x4, x5):
    s, t = 1.0 * ((x1 > 0) & (x2 > -0.4)), 1.0 * (x3 > 0.3)
    index = [0 * s, 2 * s - 1, 2 * t - 2 * s, 2 * x4 + s - 1]
    base = 1.5 * s + t + x4
    means = [base, base + 1 + s, base + x5 - t, base + 0.5 * x4]
    return softmax(index, axis=0), means, [1 + s, 1 + 0 * s, 0.8 + t, 1.2 + 0.4 * x5]


DESIGNS = {
    "logit": ArmsDesign(4, _logit),
    "ordered": ArmsDesign(6, _ordered, skewed=True),
    "steps": ArmsDesign(5, _steps),
}


def one_draw(design, rows, repeats, seed):
    """Return the estimates and standard errors, by estimand and then default or oracle."""
    data, true = design.draw(rows, np.random.default_rng(seed))
    model = cb.overlap("y ~ arm | .", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        general = _unless_refused(model, "general", repeats=repeats)
        # In one split both estimands have the same propensities and means, so they are fitted once.
        same = general.predictions() if general and repeats == 1 else None
        plain = _unless_refused(model, "homoskedastic", repeats=repeats, nuisance=same)
        oracles = [_unless_refused(model, estimand, nuisance=true) for estimand in ESTIMANDS]
    pairs = zip((plain, general), oracles, strict=True)
    refused = np.full((2, len(model.exog_names)), np.nan)
    return [[[fit.params, fit.bse] if fit else refused for fit in pair] for pair in pairs]


def _unless_refused(model, estimand, **options):
    try:
        return model.fit(estimand, n_jobs=1, progress=False, **options)
    except cb.EstimationError:
        return None


def measures(errors, ses):
    """Return coverage, each contrast's coverage, the worst bias / SD, and the mean SE / SD."""
    covered, sd = np.abs(errors) < stats.norm.isf(0.025) * ses, np.nanstd(errors, 0, ddof=1)
    bias = np.nanmean(errors, axis=0) / sd
    by_contrast = covered.mean(axis=0)
    return np.array(
        [
            covered.mean(),
            by_contrast.min(),
            by_contrast.max(),
            bias[np.abs(bias).argmax()],
            np.mean(np.nanmean(ses, axis=0) / sd),
            sd.mean(),
        ]
    )


def report(name, results):
    rng, draws = np.random.default_rng(0), len(results)
    for i, estimand in enumerate(ESTIMANDS):
        truth = DESIGNS[name].truth(estimand)
        for j, method in enumerate(("default", "oracle")):
            errors, ses = results[:, i, j, 0] - truth, results[:, i, j, 1]
            cover, low, high, bias, ratio, sd = measures(errors, ses)
            again = [measures(errors[k], ses[k]) for k in rng.integers(draws, size=(300, draws))]
            error = np.std(again, axis=0)
            print(
                f"{name:8} {estimand:14} {method:8} coverage {cover:.3f} ({error[0]:.3f}), "
                f"by contrast {low:.3f}-{high:.3f}; worst bias/SD {bias:+.2f} "
                f"({draws**-0.5:.2f}); SE/SD {ratio:.2f} ({error[4]:.2f}); SD {sd:.3f}; "
                f"refused {np.isnan(errors[:, 0]).sum()} of {draws}",
                flush=True,
            )


def main():
    from joblib import Parallel, delayed

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.draws)
    for name in given.designs:
        tasks = (delayed(one_draw)(DESIGNS[name], given.rows, given.repeats, s) for s in seeds)
        report(name, np.array(Parallel(given.jobs)(tasks)))


if __name__ == "__main__":
    main()
