"""The default learner: a stack of the smooth learner and boosted trees, weighted out of sample."""

from dataclasses import dataclass, replace

import numpy as np

from contbal._typing import Floats
from contbal.learners.boosting import Boosted, boost
from contbal.learners.families import FAMILIES
from contbal.learners.smooth import fit_smooth
from contbal.learners.task import Fit, Task

_FEWEST_ROWS_FOR_TREES = 60
# Trees join the stack if their held-out gain has this t statistic: when undersmoothing, or not.
_BAR_FOR_TREES = {True: 1.0, False: 2.0}
_LEAST_RELATIVE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class _Member:
    """Predictions on the training rows (out of sample) and on the test rows."""

    train: Floats
    test: Floats


def fit_stack(task: Task) -> Fit:
    """Fit the stack to a target freed of its units."""
    weights = task.weights
    if weights is not None:
        weights = weights / weights.mean()
    mean = float(np.average(task.target, weights=weights))
    spread = float(np.sqrt(np.average((task.target - mean) ** 2, weights=weights)))
    if task.features.whole.p == 0 or spread == 0:
        return fit_constant(task)
    if task.kind == "mean":
        shift, scale = mean, spread
    else:
        shift, scale = 0.0, mean if task.kind == "variance" else 1.0
    target = (task.target - shift) / scale
    if task.kind == "variance":
        # The gamma loss rewards a variance of zero without limit where residuals vanish.
        target = target + 1e-3
    return _stack(replace(task, target=target, weights=weights)).rescaled(shift, scale)


def fit_constant(task: Task) -> Fit:
    """Predict the mean."""
    member = _constant(task)
    return Fit(member.test, lambda: member.train, {"constant": 1.0})


def _constant(task: Task) -> _Member:
    weights = np.ones(len(task.target)) if task.weights is None else task.weights
    total, mass = weights @ task.target, weights.sum()
    train = np.full(len(weights), total / mass)
    for part in task.rows.inner:
        if (rest := mass - weights[part].sum()) > 1e-9 * mass:
            train[part] = (total - weights[part] @ task.target[part]) / rest
    return _Member(train, np.full(len(task.rows.test), total / mass))


def _stack(task: Task) -> Fit:
    family, inner, n = FAMILIES[task.kind], task.rows.inner, len(task.target)
    smooth = fit_smooth(task)
    held_out = np.concatenate([smooth.inner[j, part] for j, part in enumerate(inner)])
    constant = _constant(task)
    members = {
        "constant": _Member(family.mean(family.link(constant.train)), constant.test),
        "smooth": _Member(family.mean(held_out), family.mean(smooth.test)),
    }
    if n >= _FEWEST_ROWS_FOR_TREES and len(inner) > 1 and not task.rough:
        flat = np.broadcast_to(family.link(constant.test[:1]), smooth.inner.shape)
        starts = {"smooth+trees": smooth.inner, "trees": flat}
        for name, first in _worth_boosting(task, starts, members).items():
            members[name] = _boosted_member(task, starts[name], first)
    train = np.array([member.train for member in members.values()])
    shares = _settle_constant(task, train, _blend(task, train, slice(None)))
    test = shares @ np.array([member.test for member in members.values()])
    blended = shares @ train
    return Fit(test, lambda: blended, dict(zip(members, shares.tolist(), strict=True)))


def _settle_constant(task: Task, predictions: Floats, shares: Floats) -> Floats:
    """Move weight to or from the constant, the first member, as the evidence against it says."""
    constant = np.eye(len(shares))[0]
    if task.kind == "mean" and not task.undersmooth:
        # Corrections and slopes are often truly constant, and a wild value does great harm.
        t = _evidence(task, slice(None), predictions[0], shares @ predictions)
        return shares + (constant - shares) / max(t, 1.0) ** 2
    if shares[1:].sum() < 1e-9:
        return shares
    # Elsewhere the constant's weight flattens a real pattern, which is a bias.
    rest = np.r_[0, shares[1:]] / shares[1:].sum()
    t = _evidence(task, slice(None), predictions[0], rest @ predictions)
    return rest + (shares - rest) / max(t / 2, 1.0) ** 2


def _worth_boosting(
    task: Task, starts: dict[str, Floats], members: dict[str, _Member]
) -> dict[str, Boosted]:
    """Try trees on the first inner fold, and keep those that help there.

    Most of the cost of a fit is in the trees, and on a smooth target they add only noise.
    """
    family, part = FAMILIES[task.kind], task.rows.inner[0]
    trials: dict[str, Boosted] = {}
    predictions = [member.train[part] for member in members.values()]
    for name, start in starts.items():
        trials[name] = boost(task, 0, start[0])
        predictions.append(family.mean(start[0, part] + trials[name].held_out))
        bar = _BAR_FOR_TREES[task.undersmooth]
        if len(trials) == 1 and _evidence(task, part, *predictions[-2:]) < bar:
            return {}
    shares = _blend(task, np.array(predictions), part)[len(members) :]
    keep = shares >= _LEAST_RELATIVE_SHARE * shares.max()
    return {name: trials[name] for name, kept in zip(trials, keep, strict=True) if kept}


def _evidence(task: Task, rows: slice, before: Floats, after: Floats) -> float:
    """Return the t statistic of the fall in loss from one set of predictions to another."""
    loss, target = FAMILIES[task.kind].loss, task.target[rows]
    gain = loss(target, before) - loss(target, after)
    if task.weights is not None:
        gain *= task.weights[rows]
    if task.rows.clusters is not None:
        codes = np.unique(task.rows.clusters[rows], return_inverse=True)[1]
        gain = np.bincount(codes, gain).astype(float)
    return float(gain.sum() / (np.sqrt(len(gain)) * gain.std() + 1e-9))


def _boosted_member(task: Task, start: Floats, first: Boosted) -> _Member:
    """Boost once for each inner fold; on the test rows, average the results."""
    family, inner, n = FAMILIES[task.kind], task.rows.inner, len(task.target)
    fits = [first, *(boost(task, j, start[j]) for j in range(1, len(inner)))]
    train = [start[j, inner[j]] + fit.held_out for j, fit in enumerate(fits)]
    test = [start[j, n:] + fit.on_test_rows(task.features) for j, fit in enumerate(fits)]
    return _Member(family.mean(np.concatenate(train)), family.mean(np.mean(test, axis=0)))


def _blend(task: Task, predictions: Floats, rows: slice) -> Floats:
    """Return the non-negative shares, adding up to one, with the least loss on `rows`."""
    target = task.target[rows]
    weights = np.ones(len(target)) if task.weights is None else task.weights[rows]
    errors = predictions - target
    if task.kind != "variance":
        return least_squares_shares(errors, weights)
    shares = np.full(len(predictions), 1 / len(predictions))
    for step in (1.0, 0.5, 0.5, 0.5):
        # Fisher scoring for the gamma loss; half steps keep it from swinging between corners.
        proposal = least_squares_shares(errors, weights / (shares @ predictions) ** 2)
        shares += 0.8 * step * (proposal - shares)
    return shares


def least_squares_shares(errors: Floats, weights: Floats) -> Floats:
    """Minimise the mean square of `shares @ errors` over the simplex."""
    from scipy.optimize import nnls

    gram = (errors * weights) @ errors.T
    gram = gram / (gram.diagonal().min() + 1e-300)
    gram += np.diag(1e-9 * gram.diagonal() + 1e-12)
    # min s'Gs on the simplex is, up to scale, min s'Gs − 2·Σs over s ≥ 0.
    factor = np.linalg.cholesky(gram)
    shares = nnls(factor.T, np.linalg.solve(factor, np.ones(len(gram))))[0]
    return shares / shares.sum()
