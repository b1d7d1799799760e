"""All that the second stage may choose from, made once for a sample."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from contbal._parallel import one_blas_thread, run_here
from contbal._typing import Floats, Ints
from contbal.effects import Effects
from contbal.learners.basis import Learned, Lines, Regimes
from contbal.learners.borders import Term
from contbal.learners.directions import Candidates, Directions, learn_directions, learn_in_turn
from contbal.learners.features import Features
from contbal.learners.importance import interacting
from contbal.learners.inputs import (
    MOST_INPUTS,
    ROWS_TO_LEARN,
    Subsample,
    Targets,
    on_both_scales,
    with_gaps,
)
from contbal.learners.kernels import Kernel
from contbal.learners.polynomials import Polynomial
from contbal.learners.regimes import find_terms, polished
from contbal.learners.surfaces import Additive, Axis
from contbal.learners.variables import Input, look_up

# Every pair of the first so many controls is tested, and an index is sought in the second so many.
# The time grows with the squares of these.
_MOST_TESTED, _MOST_INDEXED = 200, 500
# Every three and four of so many are tested, and as many of those groups may be taken.
_MOST_INTERACTING = 12
# A shape in many controls shows too little in each, so up to this many all count as leading.
_ALL_LEADING = 15
# The rows that controls are tested and directions sharpened on.
_MOST_ROWS, _MOST_CELLS = 20_000, 4_000_000
# The rows on the wrong side of a border must dwindle as fast as the standard error.
_ROWS_TO_POLISH_PER_ROOT_ROW = 200
# Errors in the slopes of so many times √n controls are a bias of about 0.05 standard errors.
_FEW_LINES = 0.25
# The χ² that learning explains of pure noise, for each term.
_OVERFIT_BY_TERM = 4.0


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The axes that surfaces are made on, and the families that were learned from the targets.

    `leading` are the inputs that are likeliest to matter, with no skew left in them.
    `targets` are what a linear fit in those leaves of the doses and the outcome.
    `lines` are all the controls, unless they are too few for errors in their slopes to matter.
    Choosing the first kernel's inputs from many has fitted about `picked` of its functions.
    """

    axes: Sequence[Axis]
    learned: Sequence[Learned]
    leading: Sequence[Input] = ()
    targets: Targets | None = None
    lines: Lines | None = None
    picked: int = 0

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels, from the one on the controls alone with no skew left in them."""
        return [family for family in self.learned if isinstance(family, Kernel)]


def make_dictionary(
    controls: Features,
    doses: Floats,
    outcome: Floats,
    effects: Effects,
    seed: int,
    *,
    detrend: bool = True,
    training: Ints | None = None,
    n_jobs: int | None = 1,
) -> Dictionary:
    """Find the controls that matter, and learn metrics and regimes on them.

    `doses` is (m, n): the dose, or each arm's indicator. Adding a multiple of it to the outcome
    changes nothing here. With `detrend` the linear part is set aside, since it would swamp the
    metric. Only the `training` rows are learned from, which by default are all.
    """
    rng = np.random.default_rng([seed, 1])
    pool = np.arange(controls.n) if training is None else training

    def subsample(count: int) -> Subsample:
        rows = rng.choice(pool, min(count, len(pool)), replace=False)
        within: Callable[[Floats], Floats] = np.asarray
        if effects:
            rows = rng.permutation(effects.subsample(pool, len(rows), rng))
            within = effects.among(rows).absorber(None)
        return Subsample(rows, within(doses[:, rows]), within(outcome[rows]), within, detrend)

    with one_blas_thread():
        some = subsample(min(_MOST_ROWS, max(_MOST_CELLS // controls.p, 1000)))
        scales = _candidates(controls, some)
        more = subsample(int(_ROWS_TO_POLISH_PER_ROOT_ROW * np.sqrt(controls.n)))

    # The longest go first, so that the threads end together.
    searches: list[Callable[[], Any]] = [partial(_learn_regimes, of, more) for of in scales]
    plain = scales[-1]
    curved = [j for j in plain.chosen if not plain.dummies[j]]
    searches += [
        partial(_learn_kernels, of, squares, seed)
        for of in scales
        for squares in ([[], curved] if curved else [[]])
    ]
    found = list(run_here(lambda _, search: search(), None, searches, n_jobs=n_jobs))
    regimes = found[: len(scales)]
    kernels, (metric, *_) = zip(*found[len(scales) :], strict=True)
    singles = [of.axis for of in plain.inputs]
    given = Dictionary(_control_axes(singles, set(plain.chosen)), _additive(singles, plain.pairs))
    return Dictionary(
        tuple(axis for part in (given, *kernels, *regimes) for axis in part.axes),
        tuple(family for part in (*kernels, *regimes, given) for family in part.learned),
        _leading(scales[0], metric.heavy),
        scales[0].targets,
        Lines(controls) if controls.p > _FEW_LINES * np.sqrt(controls.n) else None,
        int(metric.picked),
    )


def _candidates(controls: Features, some: Subsample) -> list[Candidates]:
    """Return the inputs with no skew, if any has some, and then the inputs as they are."""
    targets = some.targets(z := controls.z(some.rows))
    # A rare dummy can interact in few rows, and a large category would take every place.
    varied = np.array([1 - column.shares.max() for column in controls.columns], np.float32)
    order = np.argsort(-targets.relevance * varied, kind="stable")[:_MOST_INDEXED]
    tested = np.sort(order[:_MOST_TESTED])
    inputs, scores = with_gaps(*on_both_scales([controls.columns[j] for j in tested]), some.rows)
    further, further_scores = on_both_scales([controls.columns[j] for j in order[_MOST_TESTED:]])
    # A gap is chosen only for its bends. Its trend is the controls' own.
    relevance = np.pad(targets.relevance[tested], (0, len(inputs) - len(tested)))
    plain = replace(Candidates.tested(inputs, targets, relevance, controls.p), untested=further)
    if all(scores[j] is inputs[j] for j in plain.chosen):
        return [plain]
    others = np.delete(z, [tested[j] for j in plain.chosen if j < len(tested)], axis=0)
    unskewed = np.vstack([others, look_up([scores[j] for j in plain.chosen], some.rows)])
    targets = some.targets(unskewed)
    return [replace(plain, inputs=scores, targets=targets, untested=further_scores), plain]


def _leading(of: Candidates, heavy: Sequence[Input]) -> list[Input]:
    """Return the inputs that bend or are `heavy` in a metric, and a few more that may matter.

    Each idle one blurs which rows are alike. So the more there are to guess from, the fewer join.
    """
    guessed = ceil(_ALL_LEADING**2 / max(int(np.sum(~of.dummies)), _ALL_LEADING))
    first = [of.inputs[j] for j in of.ranked[: max(int(np.sum(of.bends > 0)), guessed)]]
    return [*first, *(one for one in heavy if all(one is not x for x in first))][:MOST_INPUTS]


def _learn_kernels(of: Candidates, squares: list[int], seed: int) -> tuple[Dictionary, Directions]:
    """Return the axes and families in some learned metrics, and the first of those."""
    if squares:
        only = learn_directions(of, squares, seed)
        return Dictionary(only.axes, [only.kernel]), only
    found = learn_in_turn(of, seed)
    learned: list[Learned] = [one.kernel for one in found]
    if len((first := found[0]).inputs) > 2:
        learned.append(first.polynomial(of.targets.rows[:ROWS_TO_LEARN]))
    axes = [axis for one in found for axis in one.axes]
    return Dictionary(axes, learned + _interactions(of)), first


def _interactions(of: Candidates) -> list[Learned]:
    """Return polynomials and cosines in the inputs that act in threes or fours.

    Two such groups already span more dimensions than a kernel can follow.
    """
    inputs, few = [of.inputs[j] for j in of.ranked[:_MOST_INTERACTING]], slice(ROWS_TO_LEARN)
    axes = [one.axis for one in inputs]
    groups = interacting(axes, of.targets.rows[few], of.targets.values[:, few])[:_MOST_INTERACTING]
    if not groups:
        return []
    cosines = replace(Additive.of(axes, groups), fewest=1)
    used = [inputs[j] for j in sorted({j for group in groups for j in group})]
    return [Polynomial.in_inputs(used, cosines.orders), cosines]


def _additive(axes: list[Axis], pairs: Floats) -> list[Additive]:
    """Return the strongest curves as one family and pairs as another, if they are more than a few.

    In one family, the pairs' many functions would crowd out the curves' fine ones.
    """
    families = []
    for evidence in np.diag(pairs.diagonal()), np.triu(pairs, 1):
        strongest = np.argsort(-evidence, axis=None, kind="stable")[:MOST_INPUTS]
        if len(found := [divmod(int(k), len(axes)) for k in strongest if evidence.flat[k]]) > 2:
            families.append(Additive.of(axes, found))
    return families


def _learn_regimes(of: Candidates, more: Subsample) -> Dictionary:
    """Return the regimes as a family, and the sides of their borders as axes."""
    inputs, targets = [of.inputs[j] for j in of.chosen], of.targets
    few, n = slice(ROWS_TO_LEARN), len(inputs[0].bins)
    if not (terms := find_terms(look_up(inputs, targets.rows[few]), targets.values[:, few])):
        return Dictionary([], [])
    if n > 2 * ROWS_TO_LEARN:
        x = look_up(inputs, more.rows)
        terms = polished(terms, x, more.targets(x.astype(float)).values)
    # The terms were found beside a linear fit, and need it to describe the targets.
    used = {j for term in terms for border, _ in term.region for j in border.inputs}
    slopes = [Term((), j) for j in sorted(used | {t.slope for t in terms if t.slope is not None})]
    regimes = Regimes(inputs, [*terms, *slopes], _OVERFIT_BY_TERM * len(terms))
    return Dictionary(_border_axes(inputs, terms), [regimes])


def _border_axes(inputs: list[Input], terms: list[Term]) -> list[Axis]:
    """Return the sides of the two most shared oblique borders. A curve may differ by side."""
    shared = Counter(border for term in terms for border, _ in term.region if border.inputs[1:])
    axes = []
    for border, count in shared.most_common(2):
        if count > 1:
            x = look_up([inputs[j] for j in border.inputs], slice(None))
            above = border._replace(inputs=tuple(range(len(x)))).position(x) > border.cut
            axes.append(Axis.of_codes(above.astype(np.intp), _OVERFIT_BY_TERM))
    return axes


def _control_axes(singles: list[Axis], chosen: set[int]) -> list[Axis]:
    """Return an axis for each control; a run of exclusive dummies is one category.

    Only the `chosen` ones may pair.
    """
    groups: list[tuple[Axis, list[int]]] = []
    in_category = False
    for j, axis in enumerate(singles):
        if axis.levels != 2:
            groups.append((axis, [j]))
            in_category = False
            continue
        on = axis.bins == np.bincount(axis.bins).argmin()
        if in_category and not (codes := groups[-1][0].bins)[on].any():
            groups[-1][1].append(j)
            codes[on] = len(groups[-1][1])
        else:
            groups.append((Axis(on.astype(np.uint16), 2), [j]))
            in_category = True
    return [
        replace(Axis.of_codes(axis.bins) if members[1:] else axis, pairs=bool(chosen & {*members}))
        for axis, members in groups
    ]
