"""All that the second stage may choose from, made once for a sample."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import is_not

import numpy as np

from contbal._parallel import one_blas_thread, run_here
from contbal._typing import Floats
from contbal.effects import Effects
from contbal.learners.basis import Input, Learned, Regimes, blocks_of, look_up
from contbal.learners.borders import Term
from contbal.learners.features import Features
from contbal.learners.importance import importance
from contbal.learners.inputs import ROWS_PER_INPUT, Subsample, Targets, on_both_scales, squared
from contbal.learners.kernels import Kernel
from contbal.learners.metric import first_metric, learn_metric
from contbal.learners.pursuit import pursue
from contbal.learners.regimes import find_terms, polished
from contbal.learners.surfaces import Additive, Axis

# Every pair of so many controls is tested. The time grows with the square of this.
_MOST_TESTED = 200
# The controls that may act together. Those with no evidence fill any room up to the fewest.
_FEWEST_INPUTS, _MOST_INPUTS = 10, 40
# The χ² on four degrees that one useless control in 300 has with the targets.
_RELEVANT = 16
# The rows that controls are tested and directions sharpened on. Metrics and regimes take fewer.
_MOST_ROWS, _MOST_CELLS, _ROWS_TO_LEARN = 20_000, 4_000_000, 7000
# With fewer rows than this to each input in use, sharpening a direction would fit noise.
_ROWS_PER_INPUT_TO_PURSUE = 150
# So many of a metric's directions serve as axes, if they hold this share of its variance.
_DIRECTIONS, _LEAST_SHARE = 3, 0.02
# The rows on the wrong side of a border must dwindle as fast as the standard error.
_ROWS_TO_POLISH_PER_ROOT_ROW = 200
# A kernel can follow nothing in more dimensions, and costs too much time with more centres.
_MOST_DIMENSIONS, _MOST_CENTRES = 12, 450
# The χ² that learning explains of pure noise, for each input of an axis or kernel, and each term.
_OVERFIT_BY_AXIS, _OVERFIT_BY_KERNEL, _OVERFIT_BY_TERM = 2.0, 3.0, 4.0


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The axes that surfaces are made on, and the families that were learned from the targets."""

    axes: Sequence[Axis]
    learned: Sequence[Learned]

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
    n_jobs: int | None = 1,
) -> Dictionary:
    """Find the controls that matter, and learn metrics and regimes on them.

    `doses` is (m, n): the dose, or each arm's indicator. Adding a multiple of it to the outcome
    changes nothing here. With `detrend` the linear part is set aside, since it would swamp the
    metric.
    """
    rng = np.random.default_rng([seed, 1])

    def subsample(count: int) -> Subsample:
        rows = rng.choice(controls.n, min(count, controls.n), replace=False)
        within: Callable[[Floats], Floats] = np.asarray
        if effects:
            rows = rng.permutation(effects.subsample(np.arange(controls.n), len(rows), rng))
            within = effects.among(rows).absorber(None)
        return Subsample(rows, within(doses[:, rows]), within(outcome[rows]), within, detrend)

    with one_blas_thread():
        some = subsample(min(_MOST_ROWS, max(_MOST_CELLS // controls.p, 1000)))
        targets = some.targets(z := controls.z(some.rows))
        tested = np.sort(np.argsort(-targets.relevance, kind="stable")[:_MOST_TESTED])
        plain, scores = on_both_scales([controls.columns[j] for j in tested], some.rows)
        singles = [Axis(of.bins, len(of.values)) for of in plain]
        pairs, bends = importance(singles, targets.rows, targets.values)
        # A gap is chosen only for its bends. Its trend is the controls' own.
        relevance = np.pad(targets.relevance[tested], (0, len(plain) - len(tested)))
        chosen = _most_important(bends, relevance, len(some.rows))
        plain, scores = ([of[j] for j in chosen] for of in (plain, scores))
        scales = [(plain, targets)]
        if any(map(is_not, scores, plain)):
            others = np.delete(z, [tested[j] for j in chosen if j < len(tested)], axis=0)
            unskewed = some.targets(np.vstack([others, look_up(scores, some.rows)]))
            scales.insert(0, (scores, unskewed))
        more = subsample(int(_ROWS_TO_POLISH_PER_ROOT_ROW * np.sqrt(controls.n)))

    # The longest go first, so that the threads end together.
    searches = [partial(_learn_regimes, *scale, more) for scale in scales]
    curved = [j for j, of in enumerate(plain) if len(of.values) > 2]
    offered = max(controls.p, len(chosen))
    searches += [
        partial(_learn_kernel, *scale, bends[chosen], squares, offered, seed)
        for scale in scales
        for squares in ([[], curved] if curved else [[]])
    ]
    found = list(run_here(lambda _, search: search(), None, searches, n_jobs=n_jobs))
    regimes, kernels = found[: len(scales)], found[len(scales) :]
    given = Dictionary(_control_axes(singles, set(chosen)), _additive(singles, pairs))
    return Dictionary(
        tuple(axis for part in (given, *kernels, *regimes) for axis in part.axes),
        tuple(family for part in (*kernels, *regimes, given) for family in part.learned),
    )


def _most_important(bends: Floats, relevance: Floats, n: int) -> list[int]:
    """Return the controls that the targets bend in, and then those that they follow most."""
    count = int(np.sum((bends > 0) | (relevance > _RELEVANT)))
    count = min(max(count, _FEWEST_INPUTS), _MOST_INPUTS, max(n // ROWS_PER_INPUT, 1))
    return sorted(np.lexsort((-relevance, -bends))[:count].tolist())


def _learn_kernel(
    plain: list[Input], targets: Targets, bends: Floats, squares: list[int], p: int, seed: int
) -> Dictionary:
    """Return a metric's leading directions as axes, and a kernel in that metric.

    The metric is on inputs that were chosen from `p` controls, and on the `squares` of some.
    """
    rng = np.random.default_rng([seed, 4, len(squares)])
    inputs = [*plain, *(squared(plain[j]) for j in squares)]
    seen, few, n = look_up(inputs, targets.rows), slice(_ROWS_TO_LEARN), len(inputs[0].bins)
    start = first_metric(seen[:, few], targets.trends[:, few], np.append(bends, bends[squares]))
    mapping = learn_metric(seen[:, few], targets.values[:, few], start, rng)[:_MOST_DIMENSIONS]
    shares = (mapping @ seen[:, few]).var(axis=1)
    directions = mapping[:_DIRECTIONS][shares[:_DIRECTIONS] > _LEAST_SHARE]
    used = np.sum(mapping**2, axis=0) > 1e-6
    if not squares and len(targets.rows) >= _ROWS_PER_INPUT_TO_PURSUE * used.sum():
        left = targets.values
        for direction in directions:
            direction[used], left = pursue(seen[used], left, direction[used])
    mapping = np.vstack([directions, mapping[shares > 1e-5]])
    points = np.hstack([mapping @ look_up(inputs, rows) for rows in blocks_of(n)])
    # Inputs that were picked from many controls have been fitted to the targets once already.
    picked = used.sum() * (1 + np.log(p / len(plain)))
    fitted = (picked + len(inputs) / 4) * len(targets.rows[few]) / n
    axes = [Axis.of_values(of, _OVERFIT_BY_AXIS * fitted) for of in points[: len(directions)]]
    count = min(int(3 * np.sqrt(n)), _MOST_CENTRES)
    kernel = Kernel.covering(points[len(axes) :], count, _OVERFIT_BY_KERNEL * fitted, rng)
    return Dictionary(axes, [kernel])


def _additive(axes: list[Axis], pairs: Floats) -> list[Additive]:
    """Return the strongest curves as one family and pairs as another, if they are more than a few.

    In one family, the pairs' many functions would crowd out the curves' fine ones.
    """
    families = []
    for evidence in np.diag(pairs.diagonal()), np.triu(pairs, 1):
        strongest = np.argsort(-evidence, axis=None, kind="stable")[:_MOST_INPUTS]
        if len(found := [divmod(int(k), len(axes)) for k in strongest if evidence.flat[k]]) > 2:
            families.append(Additive.of(axes, found))
    return families


def _learn_regimes(inputs: list[Input], targets: Targets, more: Subsample) -> Dictionary:
    """Return the regimes as a family, and the sides of their borders as axes."""
    few, n = slice(_ROWS_TO_LEARN), len(inputs[0].bins)
    if not (terms := find_terms(look_up(inputs, targets.rows[few]), targets.values[:, few])):
        return Dictionary([], [])
    if n > 2 * _ROWS_TO_LEARN:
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
