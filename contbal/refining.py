"""Take an estimand's predictions through the second stage, or use that stage to check them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import hypot
from typing import NamedTuple, cast

import numpy as np

from contbal import inference
from contbal._parallel import one_blas_thread, run_here
from contbal._typing import Floats
from contbal.estimands import Estimand
from contbal.formula.sample import Sample
from contbal.inference import Shift
from contbal.learners.basis import Basis
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.features import Features
from contbal.learners.link import without_link
from contbal.nuisance.binary import as_binary
from contbal.nuisance.choice import AUTO
from contbal.nuisance.crossfit import Split, crossfit, select
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Nuisance
from contbal.second_stage.adaptive import stages_by_fold, variance_factor
from contbal.second_stage.describing import noise_left
from contbal.second_stage.edges import blurred_edges
from contbal.second_stage.finer import finer_basis
from contbal.second_stage.lines import shared_trends
from contbal.second_stage.noise import noise_dictionary, refine_noise
from contbal.second_stage.projector import FEWEST_ROWS, Projector, Refined
from contbal.second_stage.remainder import (
    Remainder,
    fills_room,
    is_intricate,
    shared_error,
    switching_move,
)

# A dose is shared if less than this share of its variance lies within clusters.
_SHARED = 0.1
# Arms that are all but separated have next to no weight, and other checks report that.
_MOST_OVERCONFIDENCE = 2.0


class Corrected(NamedTuple):
    """Each split's predictions without any link or finer basis, and the `final` ones, with them.

    `shift` is how far the estimate moved in all, and `remainder` what the tests found.
    """

    coarse: tuple[Nuisance, ...]
    final: tuple[Nuisance, ...]
    shift: Shift
    remainder: Remainder


def has_room(sample: Sample) -> bool:
    """Tell whether there are controls to make a basis of, and rows enough to fit one."""
    return bool(sample.control_names) and sample.n >= FEWEST_ROWS


def dictionary_of(sample: Sample, controls: Features, seed: int, n_jobs: int | None) -> Dictionary:
    """Learn the second stage's functions from the data alone, so that all fits can share them."""
    doses = sample.treatment[None]
    if len(sample.arms) > 2:
        doses = 1.0 * (doses == np.arange(len(sample.arms))[:, None])
    return _learned(sample, controls, doses, sample.outcome, seed, n_jobs)


def correct(
    stage: Projector,
    controls: Features,
    estimand: Estimand,
    first: Sequence[Nuisance],
    seeds: Sequence[int],
) -> Corrected:
    """Take each split through the second stage, and again on a finer basis if an error is left."""
    sample, seed = stage.sample, seeds[0]
    of_noise: Sequence[Projector] = []
    if _fits_noise_to_residuals(sample, estimand):
        of_noise = _noise_stages(stage, estimand, first[0], seed)

    def refined_by(stages: list[Projector]) -> tuple[tuple[Nuisance, ...], tuple[Basis, ...]]:
        tasks = list(zip(stages, first, seeds, strict=True))
        splits = list(run_here(_refine_split, (of_noise, estimand), tasks, n_jobs=stage.n_jobs))
        nuisances = (_allowing_for_propensities(sample, estimand, of) for of in splits)
        return tuple(nuisances), tuple(of.basis for of in splits)

    final, bases = refined_by([stage] * len(first))
    coarse, move = final, None
    # A link can hide a blurred jump from the tests, and remove only part of it.
    if (unlinked := tuple(map(without_link, bases))) != bases:
        coarse = refined_by([replace(stage, found=of) for of in unlinked])[0]
    z, finer = _finer(stage, controls, estimand, first[0], Refined(coarse[0], unlinked[0]), seed)
    if finer:
        fine, bases = refined_by([replace(stage, found=of, finer=finer) for of in bases])
        move = _move(sample, estimand, coarse, fine)
        # A finer basis may remove only half of such an error, so as much again may be left.
        final = tuple(replace(of, widening=of.widening * hypot(1, move)) for of in fine)
    remainder = Remainder(z, _trends_left(stage, estimand, first[0], bases[0], seed), move)
    functions = int(np.median([sum(basis.values()) for basis in bases]))
    return Corrected(coarse, final, _shift(sample, estimand, first, final, functions), remainder)


def shift_by_basis(stage: Projector, estimand: Estimand, nuisance: Nuisance, seed: int) -> Shift:
    """Return how far the basis that a search finds would move a split's estimate."""
    with one_blas_thread():
        after = estimand.refine(replace(stage, plan=None), nuisance, seed)
    return _shift(stage.sample, estimand, [nuisance], [after.nuisance], sum(after.basis.values()))


def confounding_left(sample: Sample, estimand: Estimand, nuisance: Nuisance, seed: int) -> Shift:
    """Return how far a basis that is learned afresh from a split's residuals moves its estimate."""
    if not has_room(sample):
        return _shift(sample, estimand, [nuisance], [nuisance])
    doses, outcome = estimand.residuals(sample, nuisance)
    controls = Features(sample.controls)
    dictionary = _learned(sample, controls, doses, outcome, seed + 1)
    return shift_by_basis(Projector(sample, dictionary, None), estimand, nuisance, seed + 1)


def noise_past_shapes(sample: Sample, r: Floats, variance: Floats, seed: int) -> Floats:
    """Return what a second stage of its own leaves of a first stage's Y − μ."""
    with one_blas_thread():
        dictionary = dictionary_of(sample, Features(sample.controls), seed, 1)
        return noise_left(Projector(sample, dictionary), r, variance, seed)


def response_misfit(
    plan: Plan, estimand: Estimand, nuisance: Nuisance, split: Split, n_jobs: int | None
) -> Shift | None:
    """Return how far the default learner's μ, in place of another's, moves a debiased estimate.

    Errors in μ pass for noise, and enter the score cubed.
    """
    columns, responses = estimand.columns(plan.sample), nuisance.columns_of("response")
    if not estimand.is_debiased or plan.methods["response"].name == AUTO.name:
        return None
    if all(name in plan.supplied for name in responses):
        return None
    # Arms' means are fitted by precision only when their variances are wanted too.
    wanted = (*responses, *(name for name in columns if name.startswith("variance[")))
    default = plan.changed(methods=dict.fromkeys(plan.methods, AUTO), wanted=wanted, supplied={})
    (better,) = plan.controls.once(
        ("default response", split.seed),
        lambda: crossfit(estimand.fold_fit, default, [split], n_jobs=n_jobs, progress=False),
    )
    swapped = nuisance.replacing({name: better[name] for name in responses})
    return _shift(plan.sample, estimand, [nuisance], [swapped])


def _learned(
    sample: Sample,
    controls: Features,
    doses: Floats,
    outcome: Floats,
    seed: int,
    n_jobs: int | None = 1,
) -> Dictionary:
    """Learn from every row, or from each cluster once if its rows share their dose.

    Its other rows would only repeat it, and chance would then pass for a shape.
    """
    clusters, training = sample.clusters, None
    if clusters.count >= FEWEST_ROWS and clusters.share_within(sample.within(doses)) < _SHARED:
        doses, (outcome,) = clusters.means(doses), clusters.means(outcome[None])
        training = np.unique(clusters.of_rows, return_index=True)[1]
    return make_dictionary(
        controls, doses, outcome, sample.effects, seed, training=training, n_jobs=n_jobs
    )


def _finer(
    stage: Projector,
    controls: Features,
    estimand: Estimand,
    first: Nuisance,
    refined: Refined,
    seed: int,
) -> tuple[float, Basis]:
    """Return the z of an error that a split has left, and a finer basis if one may be left."""
    sample, (nuisance, basis) = stage.sample, refined
    with one_blas_thread():
        paired, weights = estimand.paired_residuals(sample, nuisance)
        tested = stage, basis, paired, weights, seed
        search = stage, basis, _move(sample, estimand, [first], [nuisance])
        intricate = is_intricate(*search)
        edges = blurred_edges(*tested) if intricate else None
        z = max(shared_error(*tested), edges.z if edges else 0)
        if not (z or fills_room(*search) or (intricate and switching_move(*tested) > 1)):
            return z, {}
        doses, outcome = estimand.residuals(sample, nuisance)
        where = edges or _learned(sample, controls, doses, outcome, seed + 1).kernels[0]
        return z, finer_basis(stage, where, doses, weights, seed)


def _trends_left(
    stage: Projector, estimand: Estimand, nuisance: Nuisance, basis: Basis, seed: int
) -> float:
    """Return `shared_trends`' z for a first stage, if the basis lacks the many controls.

    A basis that was learned from the same rows would hide the evidence, and leave the bias.
    """
    if (lines := stage.dictionary.lines) is None or lines in basis or not lines.are_many:
        return 0.0
    with one_blas_thread():
        return shared_trends(stage, lines, *estimand.paired_residuals(stage.sample, nuisance), seed)


def _fits_noise_to_residuals(sample: Sample, estimand: Estimand) -> bool:
    """Tell whether the variances get a second stage.

    A binary outcome's follow from its chance. Fixed effects would absorb most of a correction.
    """
    if "variance" not in estimand.regressions or sample.effects:
        return False
    return as_binary(sample.outcome, sample.treatment, len(sample.arms)) is None


def _noise_stages(
    stage: Projector, estimand: Estimand, nuisance: Nuisance, seed: int
) -> Sequence[Projector]:
    """Return the variances' stage, or one for each fold if nothing debiases them."""
    if not estimand.is_debiased:
        (v,), u = estimand.residuals(stage.sample, nuisance)
        return stages_by_fold(stage, v, u, nuisance.folds, seed)
    learned = cast(Plan, stage.plan).controls.once(
        ("noise dictionary", estimand.regressions["variance"], seed),
        lambda: noise_dictionary(stage, estimand, nuisance, seed),
    )
    return [replace(stage, dictionary=learned)]


def _refine_split(
    shared: tuple[Sequence[Projector], Estimand], task: tuple[Projector, Nuisance, int]
) -> Refined:
    (of_noise, estimand), (stage, nuisance, seed) = shared, task
    refined = estimand.refine(stage, nuisance, seed)
    if estimand.refitted and refined.basis:
        # Where both means erred, the first stage saw a slope and a varied dose that are not there.
        # The product of those two errors is a bias.
        again = _refit(stage, estimand, seed, refined.nuisance, estimand.refitted)
        refined = Refined(again, refined.basis)
    if not of_noise:
        return refined
    if not estimand.is_debiased:
        return _with_sharper_weights(stage, of_noise, estimand, (nuisance, seed), refined)
    refit = partial(_refit, stage, estimand, seed, names=["variance"])
    response = estimand.response_fit(stage, of_noise[0], nuisance, seed)
    return refine_noise(estimand, response, refined, refit)


def _allowing_for_propensities(sample: Sample, estimand: Estimand, refined: Refined) -> Nuisance:
    """Widen the standard error for noise in fitted propensities, unless a basis has removed it."""
    nuisance = refined.nuisance
    if refined.basis or (score := estimand.overconfidence(sample, nuisance)) is None:
        return nuisance
    denominator, of_arm = sample.row_weights @ score.a, sample.row_weights @ score.b
    share = float(np.clip(of_arm / (denominator or 1.0), 1 / _MOST_OVERCONFIDENCE, 1))
    return replace(nuisance, widening=nuisance.widening / share)


def _with_sharper_weights(
    stage: Projector,
    by_fold: Sequence[Projector],
    estimand: Estimand,
    task: tuple[Nuisance, int],
    refined: Refined,
) -> Refined:
    """Correct weights that are taken as fitted, and project the first means again under them."""
    (first, seed), ((v,), u) = task, estimand.residuals(stage.sample, refined.nuisance)
    if (factor := variance_factor(stage, by_fold, v, u, first["variance"], seed)) is None:
        return refined
    variance = stage.scaled(first, "variance", factor)
    return estimand.refine(stage, first.replacing({"variance": variance}), seed)


def _refit(
    stage: Projector, estimand: Estimand, seed: int, nuisance: Nuisance, names: Sequence[str]
) -> Nuisance:
    """Cross-fit some of the nuisances again, taking the others' corrected predictions as given."""
    keys = dict(estimand.columns(stage.sample))
    wanted = {name: keys.pop(name) for of in names for name in nuisance.columns_of(of)}
    given = {key: nuisance[name] for name, key in keys.items()}
    plan = cast(Plan, stage.plan).changed(supplied=given, wanted=(*wanted.values(),))
    splits = [Split(nuisance.folds, seed)]
    (fitted,) = crossfit(estimand.fold_fit, plan, splits, n_jobs=stage.n_jobs, progress=False)
    return nuisance.updated(select(fitted, wanted))


def _move(
    sample: Sample, estimand: Estimand, before: Sequence[Nuisance], after: Sequence[Nuisance]
) -> float:
    """Return the largest change in any estimate, in its new standard errors."""
    old, new = (
        estimand.combine(sample, [inference.solve(estimand.score(sample, s), sample) for s in of])
        for of in (before, after)
    )
    return float(np.max(np.abs(new.params - old.params) / np.where(new.se > 0, new.se, np.inf)))


def _shift(
    sample: Sample,
    estimand: Estimand,
    before: Sequence[Nuisance],
    after: Sequence[Nuisance],
    functions: int = 0,
) -> Shift:
    old, new = ([estimand.score(sample, split) for split in of] for of in (before, after))
    return inference.shift(sample, old, new, functions)
