"""Choose the inputs that may act together, and learn their directions and a kernel in them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contbal._typing import Bools, Floats
from contbal.learners.basis import Input, blocks_of, look_up
from contbal.learners.importance import importance
from contbal.learners.inputs import ROWS_PER_INPUT, Targets, squared
from contbal.learners.kernels import Kernel
from contbal.learners.metric import first_metric, learn_metric
from contbal.learners.pursuit import pursue
from contbal.learners.surfaces import Axis

# The inputs that may act together. Those with no evidence fill any room up to the fewest.
_FEWEST_INPUTS, MOST_INPUTS = 10, 40
# The χ² on four degrees that one useless control in 300 has with the targets.
_RELEVANT = 16
# The rows that metrics and regimes are learned on.
ROWS_TO_LEARN = 7000
# With fewer rows than this to each input in use, sharpening a direction would fit noise.
_ROWS_PER_INPUT_TO_PURSUE = 150
# So many of a metric's directions serve as axes, if they hold this share of its variance.
_DIRECTIONS, _LEAST_SHARE = 3, 0.02
# A kernel can follow nothing in more dimensions, and costs too much time with more centres.
_MOST_DIMENSIONS, _MOST_CENTRES = 12, 450
# The χ² that learning explains of pure noise, for each input of an axis or a kernel.
_OVERFIT_BY_AXIS, _OVERFIT_BY_KERNEL = 2.0, 3.0
# A metric has passed over an input with less than this share of the largest weight.
_PASSED_OVER = 0.15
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
    """

    inputs: list[Input]
    targets: Targets
    pairs: Floats
    bends: Floats
    relevance: Floats
    p: int

    @classmethod
    def tested(
        cls, inputs: list[Input], targets: Targets, relevance: Floats, p: int
    ) -> "Candidates":
        """Test the inputs for bends."""
        axes = [of.axis for of in inputs]
        return cls(inputs, targets, *importance(axes, targets.rows, targets.values), relevance, p)

    @property
    def evident(self) -> Bools:
        """Whether each input matters beyond chance."""
        return (self.bends > 0) | (self.relevance > _RELEVANT)

    @property
    def chosen(self) -> list[int]:
        """The inputs that the targets bend in, and then those that they follow most."""
        supported = max(len(self.targets.rows) // ROWS_PER_INPUT, 1)
        count = min(max(int(self.evident.sum()), _FEWEST_INPUTS), MOST_INPUTS, supported)
        return sorted(np.lexsort((-self.relevance, -self.bends))[:count].tolist())


class Directions(NamedTuple):
    """A metric's leading directions, a kernel in it, and each chosen input's weight in it."""

    axes: list[Axis]
    kernel: Kernel
    weights: Floats


def learn_directions(of: Candidates, squares: list[int], seed: int) -> Directions:
    """Learn a metric on the chosen inputs, and on the `squares` of some."""
    rng, targets, chosen = np.random.default_rng([seed, 4, len(squares)]), of.targets, of.chosen
    inputs = [*(of.inputs[j] for j in chosen), *(squared(of.inputs[j]) for j in squares)]
    seen, few, n = look_up(inputs, targets.rows), slice(ROWS_TO_LEARN), len(inputs[0].bins)
    start = first_metric(seen[:, few], targets.trends[:, few], of.bends[chosen + squares])
    mapping = learn_metric(seen[:, few], targets.values[:, few], start, rng)[:_MOST_DIMENSIONS]
    shares = (mapping @ seen[:, few]).var(axis=1)
    directions = mapping[:_DIRECTIONS][shares[:_DIRECTIONS] > _LEAST_SHARE]
    weights = np.sum(mapping**2, axis=0)
    used = weights > 1e-6
    if not squares and len(targets.rows) >= _ROWS_PER_INPUT_TO_PURSUE * used.sum():
        left = targets.values
        for direction in directions:
            direction[used], left = pursue(seen[used], left, direction[used])
    mapping = np.vstack([directions, mapping[shares > 1e-5]])
    points = np.hstack([mapping @ look_up(inputs, rows) for rows in blocks_of(n)])
    # Inputs that were picked from many controls have been fitted to the targets once already.
    picked = used.sum() * (1 + np.log(max(of.p / len(chosen), 1)))
    fitted = (picked + len(inputs) / 4) * len(targets.rows[few]) / n
    axes = [Axis.of_values(along, _OVERFIT_BY_AXIS * fitted) for along in points[: len(directions)]]
    count = min(int(3 * np.sqrt(n)), _MOST_CENTRES)
    kernel = Kernel.covering(points[len(axes) :], count, _OVERFIT_BY_KERNEL * fitted, rng)
    return Directions(axes, kernel, weights[: len(chosen)])


def learn_in_turn(of: Candidates, seed: int) -> list[Directions]:
    """Learn a metric, and another on the inputs that it passed over, if three or more matter.

    A metric settles on the strongest shape, and would leave a weaker one in other controls as bias.
    Fewer inputs need no metric, since every pair is offered as a surface.
    """
    first, rest = learn_directions(of, [], seed), np.ones(len(of.inputs), dtype=bool)
    rest[of.chosen] = first.weights < _PASSED_OVER * first.weights.max()
    if np.sum(rest & of.evident) < 3:
        return [first]
    left = of.targets.without(first.kernel.values(_COARSE_CENTRES, of.targets.rows))
    inputs = [of.inputs[j] for j in np.flatnonzero(rest)]
    others = Candidates.tested(inputs, left, of.relevance[rest], of.p)
    return [first, learn_directions(others, [], seed + 1)]
