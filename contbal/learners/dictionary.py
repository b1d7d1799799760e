"""All that the second stage may choose from, made once for a sample."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from contbal._typing import Floats, Ints
from contbal.effects import Effects
from contbal.learners.basis import Axis, Kernel, Learned, Regimes, look_up
from contbal.learners.borders import Term
from contbal.learners.columns import CLIP_LIMIT, Column, draw_in_tails
from contbal.learners.features import Features
from contbal.learners.metric import learn_metric
from contbal.learners.pursuit import pursue
from contbal.learners.regimes import are_rules, find_terms, polished

# The controls that are searched: those most related to the dose or the outcome.
_MOST_INPUTS, _ROWS_PER_INPUT = 40, 25
# The rows that directions are sharpened on, and the fewer that the metric is learned from.
_MOST_ROWS, _MOST_CELLS, _ROWS_FOR_METRIC = 20_000, 4_000_000, 6000
# With fewer rows than this to each input in use, sharpening a direction would fit noise.
_ROWS_PER_INPUT_TO_PURSUE = 150
# So many of a metric's directions serve as axes, if they hold this share of its variance.
_DIRECTIONS, _LEAST_SHARE = 3, 0.02
# A term's borders were placed on the targets, and explain about this much χ² by chance.
_ROWS_FOR_REGIMES, _OVERFIT_BY_TERM = 8000, 4.0
# The rows on the wrong side of a border must dwindle as fast as the standard error.
_ROWS_TO_POLISH_PER_ROOT_ROW = 200
_BORDERS_AS_AXES = 2
_MOST_CENTRES = 450
# A kernel can follow nothing in more dimensions than this.
_MOST_DIMENSIONS = 12
_ROWS_AT_ONCE = 32_768
# What learning a metric explains of pure noise, for each input, in units of one useless function.
_OVERFIT_BY_AXIS, _OVERFIT_BY_KERNEL = 2.0, 3.0


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The axes that surfaces are made on, and the families that were learned from the targets."""

    axes: tuple[Axis, ...]
    kernels: tuple[Kernel, ...]
    regimes: tuple[Regimes, ...]

    @property
    def learned(self) -> tuple[Learned, ...]:
        """The kernels and the regimes."""
        return *self.kernels, *self.regimes


def make_dictionary(
    controls: Features,
    doses: Floats,
    outcome: Floats,
    effects: Effects,
    seed: int,
    *,
    detrend: bool = True,
) -> Dictionary:
    """Learn a metric on the controls, one on them and their squares, and any regimes.

    `doses` is (m, n): the dose, or each arm's indicator. Adding a multiple of it to the outcome
    changes nothing here. With `detrend` the linear part is set aside, since it would swamp the
    metric.
    """
    rng, n = np.random.default_rng([seed, 1]), controls.n

    def subsample(count: int, read: Callable[[Ints], Floats]) -> tuple[Ints, Floats, Ints]:
        rows = rng.choice(n, min(count, n), replace=False)
        within: Callable[[Floats], Floats] = np.asarray
        if effects:
            rows = rng.permutation(effects.subsample(np.arange(n), len(rows), rng))
            within = effects.among(rows).absorber(None)
        variables = within(doses[:, rows]), within(outcome[rows])
        return rows, *_targets_and_inputs(read(rows), *variables, within, detrend)

    count = min(_MOST_ROWS, max(_MOST_CELLS // controls.p, 1000))
    rows, targets, chosen = subsample(count, controls.z)
    axes, kernels = _control_axes(controls.columns, set(chosen.tolist())), []
    plain = [(controls.columns[j].bins, _input_table(controls.columns[j])) for j in chosen]
    squares = [(bins, _rounded(table**2, bins)) for bins, table in plain if len(table) > 2]
    for inputs in [plain, plain + squares] if squares else [plain]:
        seen, few = look_up(inputs, rows), slice(_ROWS_FOR_METRIC)
        mapping = learn_metric(seen[:, few], targets[:, few], rng)[:_MOST_DIMENSIONS]
        shares = (mapping @ seen[:, few]).var(axis=1)
        directions = mapping[:_DIRECTIONS][shares[:_DIRECTIONS] > _LEAST_SHARE]
        used = np.sum(mapping**2, axis=0) > 1e-6
        if inputs is plain and len(rows) >= _ROWS_PER_INPUT_TO_PURSUE * used.sum():
            left = targets
            for direction in directions:
                direction[used], left = pursue(seen[used], left, direction[used])
        mapping = np.vstack([directions, mapping[shares > 1e-5]])
        parts = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE))
        points = np.hstack([mapping @ look_up(inputs, part) for part in parts])
        # Inputs that were picked from many controls have been fitted to the targets once already.
        picked = used.sum() * (1 + np.log(controls.p / len(chosen)))
        fitted = (picked + len(inputs) / 4) * min(len(rows), _ROWS_FOR_METRIC) / n
        axes += [Axis.of_values(of, _OVERFIT_BY_AXIS * fitted) for of in points[: len(directions)]]
        count = min(int(3 * np.sqrt(n)), _MOST_CENTRES)
        points = points[len(directions) :]
        kernels.append(Kernel.covering(points, count, _OVERFIT_BY_KERNEL * fitted, rng))
    few = slice(_ROWS_FOR_REGIMES)
    terms = find_terms(look_up(plain, rows[few]), targets[:, few]) if plain else []
    if are_rules(terms) and n > 2 * _ROWS_FOR_REGIMES:
        count = int(_ROWS_TO_POLISH_PER_ROOT_ROW * np.sqrt(n))
        rows, targets, _ = subsample(count, lambda of: look_up(plain, of).astype(float))
        terms = polished(terms, look_up(plain, rows), targets)
    axes += _border_axes(plain, terms)
    return Dictionary(tuple(axes), tuple(kernels), _regimes(plain, terms))


def _border_axes(inputs: list[tuple[Ints, Floats]], terms: list[Term]) -> list[Axis]:
    """Return the sides of the oblique borders that many terms share. A curve may differ by side."""
    shared = Counter(border for term in terms for border, _ in term.region if border.inputs[1:])
    axes = []
    for border, count in shared.most_common(_BORDERS_AS_AXES):
        if count > 1:
            x = look_up([inputs[j] for j in border.inputs], slice(None))
            above = border._replace(inputs=tuple(range(len(x)))).position(x) > border.cut
            axes.append(Axis.of_codes(above.astype(np.intp), _OVERFIT_BY_TERM))
    return axes


def _regimes(inputs: list[tuple[Ints, Floats]], terms: list[Term]) -> tuple[Regimes, ...]:
    if not terms:
        return ()
    # The terms were found beside a linear fit, and need it to describe the targets.
    used = {j for term in terms for border, _ in term.region for j in border.inputs}
    slopes = [Term((), j) for j in sorted(used | {t.slope for t in terms if t.slope is not None})]
    return (Regimes(inputs, [*terms, *slopes], _OVERFIT_BY_TERM * len(terms)),)


def _targets_and_inputs(
    z: Floats, doses: Floats, outcome: Floats, within: Callable[[Floats], Floats], detrend: bool
) -> tuple[Floats, Ints]:
    """Return the dose and the outcome, standardised, and the controls to search.

    With `detrend`, a linear fit is removed too. `within` frees its controls of any fixed effects.
    """
    p, n = z.shape
    raw = _standardized(np.vstack([doses, _residuals(outcome[None], doses)]))
    tame = np.clip(z, -CLIP_LIMIT, CLIP_LIMIT)
    relevance = sum(np.sum((_standardized(x) @ raw.T) ** 2, axis=1) for x in (tame, tame**2))
    ranked = np.argsort(-np.asarray(relevance, dtype=np.float32), kind="stable")
    linear = z if p < n / 4 else z[ranked[: n // _ROWS_PER_INPUT]]
    left = _standardized(_residuals(raw, within(linear))) if detrend else raw
    left[-1] = _standardized(_residuals(left[-1:], left[:-1]))
    left = np.clip(left, -CLIP_LIMIT, CLIP_LIMIT)
    # Rounded, so that a change of units leaves every bit of the metric as it is.
    targets = np.rint((left - left.mean(axis=1, keepdims=True)) * 64) / 64
    return targets, np.sort(ranked[: min(_MOST_INPUTS, max(n // _ROWS_PER_INPUT, 1))])


def _residuals(targets: Floats, predictors: Floats) -> Floats:
    x, targets = _standardized(predictors), targets - targets.mean(axis=1, keepdims=True)
    gram = x @ x.T + 1e-6 * np.eye(len(x))
    residuals = targets - np.linalg.solve(gram, x @ targets.T).T @ x
    return residuals * (residuals.std(axis=1) > 1e-6 * targets.std(axis=1))[:, None]


def _standardized(values: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    varies = spread > 1e-12 * np.abs(values).max(axis=1, keepdims=True)
    return centred / np.where(varies, spread, np.inf)


def _input_table(column: Column) -> Floats:
    """Return a control's value in each of its bins, with any long tail drawn in."""
    return _rounded(draw_in_tails(column.levels, column.shares), column.bins)


def _rounded(table: Floats, bins: Ints) -> Floats:
    shares = np.bincount(bins) / len(bins)
    table = table - shares @ table
    z = np.clip(table / (np.sqrt(shares @ table**2) or 1.0), -CLIP_LIMIT, CLIP_LIMIT)
    return (np.rint(z * 1024) / 1024).astype(np.float32)


def _control_axes(columns: list[Column], chosen: set[int]) -> list[Axis]:
    """Return an axis for each chosen control; a run of exclusive dummies is one category."""
    groups: list[tuple[Ints, list[int]]] = []
    in_category = False
    for j, column in enumerate(columns):
        if len(column.shares) != 2:
            groups.append((column.bins, [j]))
            in_category = False
            continue
        on = column.bins == column.shares.argmin()
        if in_category and not groups[-1][0][on].any():
            groups[-1][1].append(j)
            groups[-1][0][on] = len(groups[-1][1])
        else:
            groups.append((on.astype(np.int32), [j]))
            in_category = True
    return [Axis.of_codes(codes) for codes, members in groups if chosen.intersection(members)]
