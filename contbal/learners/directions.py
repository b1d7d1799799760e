"""Choose the inputs that may act together, and learn their directions and a kernel in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.learners.basis import blocks_of
from contbal.learners.importance import importance
from contbal.learners.inputs import MOST_INPUTS, ROWS_PER_INPUT, ROWS_TO_LEARN, Targets, squared
from contbal.learners.kernels import Kernel
from contbal.learners.metric import LEADING, find_metric, is_used
from contbal.learners.polynomials import Polynomial
from contbal.learners.pursuit import pursue
from contbal.learners.surfaces import Axis
from contbal.learners.variables import Input, look_up

# Inputs with no evidence fill the room of those that may act together, up to this many.
_FEWEST_INPUTS = 10
# An index may be sought in one input to so many rows.
_ROWS_PER_INDEXED = 5
# An input is heavy with this share of a metric's weight.
_HEAVY = 0.015
# The χ² on four degrees that one useless control in 300 has with the targets.
_RELEVANT = 16
# A metric's leading directions serve as axes, if they hold this share of its variance.
_LEAST_SHARE = 0.02
# A kernel can follow nothing in more dimensions, and costs too much time with more centres.
_MOST_DIMENSIONS, _MOST_CENTRES = 12, 450
# The χ² that learning explains of pure noise, for each number that was fitted. A kernel follows
# its metric most closely. Chance in the choice of inputs serves every family alike.
_OVERFIT_BY_AXIS, _OVERFIT_BY_KERNEL, _OVERFIT_BY_PICKING = 2.0, 3.0, 3.0
# A metric has passed over an input if it can tell less than this share of its variance.
_PASSED_OVER = 0.6
# So many of a kernel's functions stand for the shape that it has found.
_COARSE_CENTRES = 100


@dataclass(frozen=True, eq=False)
class Candidates:
    """Inputs that were drawn from `p` controls, with the evidence that the targets follow each.

    Attributes
    ----------
    pairs, bends : ndarray
        The χ² beyond chance of each pair of inputs, and of each input in any role.
    relevance : ndarray
        Each input's χ² with the targets, before their trend was removed.
    untested : sequence of Input
        Further controls, which may only join an index.
    """

    inputs: list[Input]
    targets: Targets
    pairs: Floats
    bends: Floats
    relevance: Floats
    p: int
    untested: Sequence[Input] = ()

    @classmethod
    def tested(
        cls, inputs: list[Input], targets: Targets, relevance: Floats, p: int
    ) -> "Candidates":
        """Test the inputs for bends."""
        axes = [of.axis for of in inputs]
        return cls(inputs, targets, *importance(axes, targets.rows, targets.values), relevance, p)

    @property
    def dummies(self) -> Bools:
        """Whether each input has just two values."""
        return np.array([len(of.values) <= 2 for of in self.inputs])

    @property
    def evident(self) -> Bools:
        """Whether each input matters beyond chance.

        A trend hints at a shape, except in a dummy. Those of a category would crowd out all else.
        """
        return (self.bends > 0) | ((self.relevance > _RELEVANT) & ~self.dummies)

    @property
    def ranked(self) -> list[int]:
        """The inputs that the targets bend in, then those that they follow most, dummies last."""
        return np.lexsort((-self.relevance, self.dummies, -self.bends)).tolist()

    @property
    def chosen(self) -> list[int]:
        """The first of those, which may act together in any way."""
        supported = max(len(self.targets.rows) // ROWS_PER_INPUT, 1)
        count = min(max(int(self.evident.sum()), _FEWEST_INPUTS), MOST_INPUTS, supported)
        return sorted(self.ranked[:count])


class Directions(NamedTuple):
    """A metric's leading directions, and a kernel in it.

    `mapping` takes the `inputs` that it uses to the kernel's points. To make it, about so many
    numbers were `fitted` to the targets. Choosing the inputs from more counts as `picked` others.
    """

    axes: list[Axis]
    kernel: Kernel
    inputs: list[Input]
    mapping: Floats
    fitted: float
    picked: float

    def polynomial(self, rows: Ints) -> Polynomial:
        """Return the polynomials in the metric, made orthogonal on some rows."""
        overfit = self.fitted + _OVERFIT_BY_PICKING * self.picked
        return Polynomial.in_metric(self.inputs, self.mapping, rows, overfit)

    @property
    def heavy(self) -> list[Input]:
        """The inputs that the metric weighs most, from the heaviest."""
        weights = np.sum(self.mapping**2, axis=0)
        order = np.argsort(-weights, kind="stable")
        return [self.inputs[j] for j in order if weights[j] > _HEAVY * weights.sum()]


def learn_directions(of: Candidates, squares: list[int], seed: int) -> Directions:
    """Learn a metric on the chosen inputs and the `squares` of some, or else on all the inputs."""
    rng, targets, chosen = np.random.default_rng([seed, 4, len(squares)]), of.targets, of.chosen
    inputs = [*(of.inputs[j] for j in chosen), *(squared(of.inputs[j]) for j in squares)]
    if not squares:
        # An index may hold inputs that show no evidence on their own.
        ranked = [*(of.inputs[j] for j in of.ranked), *of.untested]
        inputs += ranked[len(chosen) : len(targets.rows) // _ROWS_PER_INDEXED]
    few, n = slice(ROWS_TO_LEARN), len(inputs[0].bins)
    x, values = look_up(inputs, targets.rows[few]), targets.values[:, few]
    mapping = find_metric(x, values, targets.trends[:, few], of.bends[chosen + squares], rng)
    shares, used = (mapping @ x).var(axis=1), np.flatnonzero(is_used(mapping))
    inputs, mapping = [inputs[j] for j in used], mapping[:, used]
    directions = mapping[:LEADING][shares[:LEADING] > _LEAST_SHARE]
    if not squares:
        x, left = look_up(inputs, targets.rows), targets.values
        for direction in directions:
            direction[:], left = pursue(x, left, direction)
    both = np.vstack([directions, mapping[shares > 1e-5][:_MOST_DIMENSIONS]])
    points = np.hstack([both @ look_up(inputs, rows) for rows in blocks_of(n)])
    seen = values.shape[1] / n
    fitted = seen * (len(used) + len(chosen + squares) / 4)
    picked = seen * len(used) * np.log(max(of.p / max(len(chosen), len(used)), 1))
    by_picking = _OVERFIT_BY_PICKING * picked
    along, places = np.split(points, [len(directions)])
    axes = [Axis.of_values(one, _OVERFIT_BY_AXIS * fitted + by_picking) for one in along]
    count = min(int(3 * np.sqrt(n)), _MOST_CENTRES)
    kernel = Kernel.covering(places, count, _OVERFIT_BY_KERNEL * fitted + by_picking, rng)
    return Directions(axes, kernel, inputs, mapping, fitted, picked)


def learn_in_turn(of: Candidates, seed: int) -> list[Directions]:
    """Learn a metric, and another on the inputs that it passed over, if three or more matter.

    A metric settles on the strongest shape, and would leave a weaker one as bias. Fewer inputs need
    no metric, since every pair is offered as a surface.
    """
    first, rows = learn_directions(of, [], seed), of.targets.rows[:ROWS_TO_LEARN]
    rest = _shares_told(first.kernel.points[:, rows], look_up(of.inputs, rows)) < _PASSED_OVER
    if np.sum(rest & of.evident) < 3:
        return [first]
    left = of.targets.without(first.kernel.values(_COARSE_CENTRES, of.targets.rows))
    inputs = [of.inputs[j] for j in np.flatnonzero(rest)]
    others = Candidates.tested(inputs, left, of.relevance[rest], of.p)
    return [first, learn_directions(others, [], seed + 1)]


def _shares_told(points: Floats, inputs: Floats) -> Floats:
    """Return each input's R² on the points, blurred so that their faint directions tell nothing."""
    shared = (points - points.mean(axis=1, keepdims=True)) @ inputs.T / points.shape[1]
    blurred = np.cov(points) + _LEAST_SHARE * np.eye(len(points))
    return np.sum(shared * np.linalg.solve(blurred, shared), axis=0)
