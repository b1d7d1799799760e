"""The smooth learner: a linear model that grows splines, products and boxes where the data ask."""

from collections.abc import Sequence

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats
from contbal.learners import ridge, rules
from contbal.learners.design import Design
from contbal.learners.families import FAMILIES
from contbal.learners.task import Fit, Task
from contbal.learners.terms import (
    Curve,
    Linear,
    Product,
    Slope,
    Term,
    into_the_tails,
    search,
    slope_problem,
    unsloped,
)

# Each loop ends sooner once it finds nothing, so these only bound the time.
_MOST_SEARCHES = 6
_MOST_BOX_SEARCHES = 2
_MOST_SCORING_STEPS = 12
# Fewer rows could not tell a jump from a curve.
_FEWEST_ROWS_FOR_BOXES = 100
# One noisy row on the quiet side of a jump in the variance can outweigh all the others. So the
# noisy side is widened, at this cost in deviance for each unit of the jump.
_VARIANCE_SLACK = 6.0
# This bounds the memory of predicting.
_TEST_ROWS_AT_ONCE = 8192


def fit_smooth(task: Task) -> Fit:
    """Fit a linear model, then add the terms that its residuals call for until none is left.

    The predictions are indexes, to which the inverse of the link has yet to be applied.
    """
    return _grown(task).predict()


def choose_terms(task: Task) -> list[Term]:
    """Return the terms that the smooth learner adds, and then the √n largest linear ones."""
    return _grown(task).terms


def _grown(task: Task) -> "_Model":
    model = _Model(task)
    model.refit()
    for _ in range(_MOST_SEARCHES):
        if not model.add_smooth_terms():
            break
        model.refit()
    if task.boxes and len(task.target) >= _FEWEST_ROWS_FOR_BOXES:
        for _ in range(_MOST_BOX_SEARCHES):
            if not model.add_boxes():
                break
            model.refit()
            model.sharpen_boxes()
            model.add_smooth_terms()
            model.refit()
    return model


class _Model:
    """A generalized linear model on a growing design, fitted by Fisher scoring."""

    def __init__(self, task: Task) -> None:
        self._task, self._family, self._design = task, FAMILIES[task.kind], Design(task)
        self._given, self._dose_residual = self._design.weights, None
        if task.dose_residual is not None:
            # In the dose's own units, a search for slopes could overflow single precision.
            self._dose_residual = task.dose_residual / task.features.whole.columns[0].spread
        self._coefficients: Floats = np.zeros(0)
        mean = np.average(task.target, weights=self._given)
        self._move_to(self._family.link(np.full(len(task.target), mean)))

    @property
    def terms(self) -> list[Term]:
        """The added terms, and then the largest linear ones."""
        whole = self._task.features.whole
        sizes = np.abs(self._coefficients[1 : 1 + whole.p * (not whole.wide)]).astype(np.float32)
        largest = np.argsort(-sizes, kind="stable")[: int(np.sqrt(len(self._index)))]
        return [*(term for term, _ in self._design.terms), *map(Linear, largest.tolist())]

    def refit(self) -> None:
        """Fit the coefficients and their priors."""
        design = self._design
        for _ in range(_MOST_SCORING_STEPS):
            stop_if_abandoned()
            weights, response = design.weights, self._index + self._residual
            squares = weights * self._residual**2
            inflation = float(weights @ squares / (squares.sum() + 1e-300)) or 1.0
            self._coefficients = design.prior.learn(
                design.grams.sum(axis=0),
                design.matrix @ (weights * response),
                float(weights @ response**2),
                inflation,
            )
            step = self._coefficients @ design.matrix - self._index
            if self._task.kind == "mean":
                self._move_to(self._index + step)
                return
            self._move_to(self._damped(step))
            if np.mean(step**2) < 0.02:
                return

    def add_smooth_terms(self) -> bool:
        """Add the splines and products that explain the residual; say whether there were any."""
        design, features = self._design, self._task.features
        # Partners in products are the predictors that have a term, then those with a large slope.
        p = features.whole.p
        importance = np.zeros(p) if features.whole.wide else np.abs(self._coefficients[1 : p + 1])
        for term, _ in design.terms:
            importance[list(term.columns)] += 1
        held = [term for term, _ in design.terms]
        wide = features.whole.wide
        found = search(self._task, self._residual, design.weights, held, importance, linear=wide)
        if self._task.kind == "mean" and self._task.undersmooth:
            found = into_the_tails(found, features, self._residual, design.weights)
            found = [term for term in found if term not in held]
        if (v := self._dose_residual) is not None:
            sloped = [term.term for term in held if isinstance(term, Slope)]
            problem = slope_problem(self._residual, v, design.weights)
            slopes = search(self._task, *problem, sloped, importance, linear=True)
            found += self._slopes_with_their_levels(slopes, found)
        return design.add(found)

    def add_boxes(self) -> bool:
        """Add the boxes that fit better than the smooth terms do; say whether there were any."""
        design, task = self._design, self._task
        bent = {j for t, _ in design.terms if not isinstance(t, Linear) for j in t.columns}
        if not bent:
            return False
        # Trees see the residual plus the smooth terms' own attempt at any box, and so see it whole.
        attempt = np.zeros_like(self._coefficients)
        places: list[slice] = (
            [] if task.features.whole.wide else [slice(j + 1, j + 2) for j in bent]
        )
        places += [
            place
            for term, place in design.terms
            if not isinstance(unsloped(term), rules.Box) and bent.issuperset(term.columns)
        ]
        for place in places:
            attempt[place] = self._coefficients[place]
        seen = self._residual + attempt @ design.matrix
        fit = self._residual, design.weights, design.matrix, design.solve
        boxes = rules.propose(task.features, seen, design.weights)
        found: list[Term] = [*rules.select(task, boxes, *fit)]
        if (v := self._dose_residual) is not None and 0 in bent:
            residual, weights = slope_problem(self._residual, v, design.weights)
            boxes = rules.propose(task.features, residual + self._smooth_slope(), weights)
            boxes = [box for box in boxes if 0 not in box.columns]
            chosen = rules.select(task, boxes, *fit, times=task.features.z[0, : len(v)])
            found += self._slopes_with_their_levels(chosen, found)
        return design.add(found)

    def sharpen_boxes(self) -> None:
        """Move the boxes' edges to fit best. The coefficients must be refitted afterwards."""
        design, features, family = self._design, self._task.features, self._family
        index, rows = self._index, slice(features.n_train)
        moved: dict[Term, Term] = {}
        jumps: dict[rules.Box, Floats] = {}
        for term, place in design.terms:
            if isinstance(box := unsloped(term), rules.Box):
                unit = features.z[0, rows] if isinstance(term, Slope) else 1.0
                jumps[box] = jumps.get(box, 0.0) + self._coefficients[place.start] * unit
        for box, jump in jumps.items():
            rest = index - jump * box.holds(features, rows)
            outside, inside = (
                family.loss(self._task.target, family.mean(of)) for of in (rest, rest + jump)
            )
            slack = float(jump) * _VARIANCE_SLACK if self._task.kind == "variance" else 0.0
            sharper = rules.sharpen(features, box, self._given * (outside - inside), slack)
            if sharper != box:
                moved |= {box: sharper, Slope(box): Slope(sharper)}
                index = rest + jump * sharper.holds(features, rows)
        design.swap(moved)
        self._move_to(self._coefficients @ design.matrix)

    def predict(self) -> Fit:
        """Take one more step on all the training rows, and one without each inner fold."""
        design, task = self._design, self._task
        response = design.weights * (self._index + self._residual)
        moments = np.array([design.matrix[:, part] @ response[part] for part in task.rows.inner])
        gram, moment = design.grams.sum(axis=0), moments.sum(axis=0)
        variances = design.prior.variances(loosened=task.undersmooth)
        coefficients = np.array(
            [
                ridge.solve(gram - left_gram, moment - left_moment, variances)
                for left_gram, left_moment in [(0, 0), *zip(design.grams, moments, strict=True)]
            ]
        )
        n_train, n_all = task.features.n_train, task.features.z.shape[1]
        test = [
            coefficients[0] @ design.evaluate(slice(start, start + _TEST_ROWS_AT_ONCE))
            for start in range(n_train, n_all, _TEST_ROWS_AT_ONCE)
        ]
        inner = zip(coefficients[1:], task.rows.inner, strict=True)
        train = np.concatenate([without @ design.matrix[:, part] for without, part in inner])
        return Fit(np.concatenate(test), lambda: train)

    def _smooth_slope(self) -> Floats:
        """Return the part of the slope in the dose's z-score that smooth terms make."""
        features, slope = self._task.features, np.zeros(len(self._index))
        for term, place in self._design.terms:
            if isinstance(term, Product) and term.left == 0 and not term.squared:
                term = Slope(Linear(term.right))
            if isinstance(term, Slope) and not isinstance(term.term, rules.Box):
                slope += self._coefficients[place] @ term.term.values(features, slice(len(slope)))
        return slope

    def _slopes_with_their_levels(self, slopes: Sequence[Term], found: list[Term]) -> list[Term]:
        """Return each term times the dose, and what lets the dose's origin be anywhere."""
        held = [*(term for term, _ in self._design.terms), *found]
        curved = {term.column for term in held if isinstance(term, Curve)}
        new: list[Term] = []
        for term in slopes:
            if 0 not in term.columns:
                if not isinstance(term, Linear):
                    new.append(Slope(term))
                if not isinstance(term, rules.Box):
                    new += [Product(0, j, squared=False) for j in term.columns]
                if not (
                    isinstance(term, Linear) or (isinstance(term, Curve) and term.column in curved)
                ):
                    new.append(term)
        return [term for term in dict.fromkeys(new) if term not in held]

    def _move_to(self, index: Floats) -> None:
        self._index = index
        self._residual, scoring = self._family.working(self._task.target, index)
        if scoring is not None:
            self._design.reweight(scoring * self._given)

    def _damped(self, step: Floats) -> Floats:
        """Take a step, shortened if one huge residual has made it too long."""
        if np.abs(step).max() < 1.5:
            return self._index + step
        family, target = self._family, self._task.target
        trials = [self._index + length * step for length in (1.0, 0.5, 0.2)]
        return min(trials, key=lambda trial: self._given @ family.loss(target, family.mean(trial)))
