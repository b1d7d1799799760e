"""The regressions that diagnostics need and a fit's own nuisances lack, fitted on first use."""

from functools import partial

import numpy as np

from contbal import refining
from contbal._typing import Floats
from contbal.checks.noise import bounded_residual
from contbal.estimands import Dose
from contbal.fitting import CrossFit, Estimated
from contbal.nuisance import descriptive
from contbal.nuisance.values import Arms, Nuisance, arm_columns

# A variance that divides is kept above this share of the mean squared residual.
_LEAST_SHARE = 1e-4
_MEANS = ("treatment_mean", "outcome_mean")


def diagnostic_fit(fit: Estimated, name: str) -> Floats:
    """Return the out-of-fold predictions that a saved file holds under `name`."""
    if name not in fit.diagnostic_fits:
        for key, values in _fit(fit, name).items():
            values.flags.writeable = False
            fit.diagnostic_fits[key] = values
    return fit.diagnostic_fits[name]


def fit_remaining(fit: Estimated) -> None:
    """Fit all that any diagnostic could ask for, as saving must."""
    stratum_weights(fit)
    diagnostic_fit(fit, "variance_by_dose")
    if isinstance(fit, CrossFit) and fit.sample.arms:
        arm_means(fit, fit.nuisances[0])
    elif isinstance(fit, CrossFit):
        for name in _MEANS:
            unweighting(fit, name)
        squared_residuals(fit)
        variance_by_controls(fit)


def stratum_weights(fit: Estimated) -> Floats:
    """Return each row's smooth weight g(x), on any scale and without sampling weights."""
    if not isinstance(fit, CrossFit):
        return np.ones(fit.sample.n)
    g = fit.estimand.stratum_weight(fit.sample, fit.nuisances, partial(diagnostic_fit, fit))
    return fit.kept(g)


def raw_weights(fit: Estimated) -> Floats:
    """Return each row's weight in the plug-in denominator, such as ω·v²."""
    if not isinstance(fit, CrossFit):
        return np.ones(fit.sample.n)
    return fit.kept(fit.averaged(partial(fit.estimand.raw_weights, fit.sample)))


def residual(fit: CrossFit, split: Nuisance) -> Floats:
    """Return one split's r = Y − μ for a dose, as large as the noise."""
    outcome = fit.sample.outcome
    if "response" in split:
        return bounded_residual(outcome, split.true_to_size(fit.sample)["response"])
    linear = outcome - _net_residual(fit, split)
    return bounded_residual(outcome, linear + diagnostic_fit(fit, "response_correction"))


def squared_residuals(fit: CrossFit) -> Floats:
    """Return r², averaged over the splits."""
    return fit.averaged(lambda split: residual(fit, split) ** 2)


def has_weighted_means(fit: CrossFit) -> bool:
    """Tell whether e and ρ were fitted by precision."""
    always = isinstance(fit.estimand, Dose) and fit.estimand.weighted_means
    return always or "outcome_mean_correction" in fit.diagnostic_fits


def unweighting(fit: CrossFit, name: str) -> Floats:
    """Return what turns the fit's e or ρ into one that was fitted without precision weights."""
    if not has_weighted_means(fit):
        return np.zeros(fit.sample.n)
    return diagnostic_fit(fit, f"{name}_correction")


def plain_mean(fit: CrossFit, name: str) -> Floats:
    """Return e or ρ, without precision weights."""
    return fit.averaged(lambda split: split[name]) + unweighting(fit, name)


def own_variance(fit: CrossFit) -> Floats:
    """Return the σ² that a fit debiases, as large as the noise's and averaged over the splits."""
    return np.mean([split["variance"] for split in fit.true_to_size], axis=0)


def variance_by_controls(fit: CrossFit) -> Floats:
    """Return σ²(X), floored so that it can be divided by."""
    estimand = fit.estimand
    if isinstance(estimand, Dose) and estimand.is_debiased and not estimand.noise_by_dose:
        return own_variance(fit)
    floor = _LEAST_SHARE * np.average(squared_residuals(fit), weights=fit.sample.row_weights)
    return np.maximum(diagnostic_fit(fit, "variance"), floor or 1.0)


def arm_means(fit: CrossFit, split: Nuisance) -> Floats:
    """Return each arm's mean as (n, J). The nuisances of a dose of 0 or 1 lack them."""
    if not isinstance(fit.estimand, Dose):
        return Arms.read(fit.sample, split).means
    return np.column_stack(
        [diagnostic_fit(fit, of) for of in arm_columns(fit.sample, ["response"])]
    )


def _fit(fit: Estimated, name: str) -> dict[str, Floats]:
    sample, split = fit.sample, fit.descriptive_split
    plain = partial(descriptive.regression, sample, split=split)
    if not isinstance(fit, CrossFit) or name in (
        "variance",
        "variance_by_dose",
        "treatment_variance",
    ):
        return {name: plain(name)}
    if name == "stratum_weight":
        return {name: descriptive.on_controls(sample, raw_weights(fit), split, square=True)}
    if name == "response_correction":
        noise = _noise(fit, plain("response"), plain("variance_by_dose"))
        return {name: fit.averaged(partial(_net_residual, fit)) - noise}
    if (mean := name.removesuffix("_correction")) in _MEANS:
        return {name: plain(mean) - fit.averaged(lambda split: split[mean])}
    propensity = fit.averaged(lambda split: split["treatment_mean"])
    return dict(descriptive.arm_means(sample, propensity, split))


def _noise(fit: CrossFit, response: Floats, variance: Floats) -> Floats:
    """Return Y − μ for a first stage's μ, with a second stage if the fit itself needed one."""
    r = fit.sample.outcome - response
    if fit.second_stage and fit.second_stage.functions:
        kept = slice(None) if fit.isolated is None else ~fit.isolated
        sample, seed = fit.without_isolated.sample, fit.settings.split_seeds[0]
        r[kept] = refining.noise_past_shapes(sample, r[kept], variance[kept], seed)
    return r


def _net_residual(fit: CrossFit, split: Nuisance) -> Floats:
    """Return the partially linear model's residual."""
    (v,), u = fit.estimand.residuals(fit.sample, split)
    weighted = fit.sample.row_weights * v
    return u - v * (weighted @ u) / (weighted @ v)
