"""Thresholds and their interactions as terms of the smooth learner.

Boosted trees reach a jump in many shrunken steps, and what it leaves out is left out of the
treatment's regression and the outcome's alike, which biases the estimate. So trees only propose
boxes here. Least squares picks among them, sharpens their edges and fits them whole.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from contbal._typing import Bools, Floats
from contbal.learners.features import FoldFeatures
from contbal.learners.task import Task
from contbal.learners.trees import grow_trees

# The squared t statistic that a box needs, once the terms already held have had their say.
_BAR = 12.0
# The largest box, the most that one search adds, and the rows that each side needs.
_MOST_EDGES = 4
_MOST_PER_STEP = 8
_FEWEST_ROWS = 10
# In a large sample so many rows pick the few boxes that are judged on all.
_ROWS_FOR_SHORTLIST, _SHORTLIST = 4000, 16


class Edge(NamedTuple):
    """The rows above, or else at or below, a bin of one predictor."""

    column: int
    above: bool
    cut: int

    def holds(self, features: FoldFeatures, rows: slice) -> Bools:
        """Return which rows are on this side."""
        bins = features.bins[self.column, rows]
        return bins > self.cut if self.above else bins <= self.cut


@dataclass(frozen=True)
class Box:
    """The indicator of the rows inside all of some edges."""

    edges: tuple[Edge, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        """The predictors that it reads."""
        return tuple(edge.column for edge in self.edges)

    def holds(self, features: FoldFeatures, rows: slice) -> Bools:
        """Return which rows are inside."""
        return np.logical_and.reduce([edge.holds(features, rows) for edge in self.edges])

    def values(self, features: FoldFeatures, rows: slice) -> Floats:
        """Return the term's columns, as (k, n_rows)."""
        return self.holds(features, rows)[None].astype(float)


def propose(features: FoldFeatures, target: Floats, weights: Floats) -> list[Box]:
    """Return the boxes that a few unshrunken trees find in `target`."""
    boxes = {
        _tidy(path[start:]): None
        for tree in grow_trees(features, target, weights)
        for path in _paths(tree, ())
        # Edges near the root often belong to another box.
        for start in range(max(0, len(path) - _MOST_EDGES), len(path))
    }
    return list(boxes)


def _paths(node: dict[str, Any], path: tuple[Edge, ...]) -> Iterator[tuple[Edge, ...]]:
    if "split_feature" in node:
        for child, above in (("left_child", False), ("right_child", True)):
            longer = (*path, Edge(node["split_feature"], above, int(node["threshold"])))
            yield longer
            yield from _paths(node[child], longer)


def _tidy(edges: tuple[Edge, ...]) -> Box:
    """Keep the last, tightest edge on each side of a predictor; a lone edge faces up."""
    kept = sorted({(edge.column, edge.above): edge for edge in edges}.values())
    if len(kept) == 1:
        kept = [Edge(kept[0].column, True, kept[0].cut)]
    return Box(tuple(kept))


def select(
    task: Task,
    boxes: list[Box],
    residual: Floats,
    weights: Floats,
    matrix: Floats,
    solve: Callable[[Floats], Floats],
    times: Floats | None = None,
) -> list[Box]:
    """Pick boxes one by one for what they add to `matrix`, whose ridge system `solve` solves.

    With `times`, each is judged by its product with that variable.
    """
    if not boxes:
        return []
    features = task.features
    rows, clusters = slice(features.n_train), features.rows.clusters
    if times is None and (step := features.n_train // _ROWS_FOR_SHORTLIST) > 1:
        boxes = _shortlist(features, boxes, residual * weights, matrix, weights, step)
    inside = _inside(features, boxes, rows).astype(np.float32)
    counts = inside.sum(axis=1)
    if times is not None:
        inside *= times.astype(np.float32)
    inside = task.within(inside).astype(np.float32, copy=False)
    cross = (inside * weights) @ matrix.T
    projection = solve(cross.T).T
    size = inside**2 @ weights.astype(np.float32)
    unexplained = size - np.einsum("ij,ij->i", cross, projection)
    usable = np.minimum(counts, len(weights) - counts) >= _FEWEST_ROWS
    # A box with more edges was picked from more candidates.
    cost = np.array([4.0 * (len(box.edges) - 1) for box in boxes])
    chosen: list[Box] = []
    directions: list[Floats] = []
    while len(chosen) < _MOST_PER_STEP:
        noise = np.sum((weights * residual) ** 2) / weights.sum()
        score = inside @ (weights * residual).astype(np.float32)
        gain = score**2 / (np.maximum(unexplained, 1e-3 * size) * noise + 1e-30) - cost
        best = int(np.argmax(np.where(usable, gain, 0)))
        if not usable[best] or gain[best] < _BAR:
            break
        usable[best] = False
        new = inside[best] - projection[best] @ matrix
        for direction in directions:
            new -= direction * ((weights * new) @ direction)
        parts = weights * new * residual
        parts = clusters.sums(parts)
        if parts.sum() ** 2 <= _BAR * (parts @ parts):
            continue
        direction = new / np.sqrt((weights * new) @ new)
        residual = residual - direction * ((weights * residual) @ direction)
        unexplained -= (inside @ (weights * direction).astype(np.float32)) ** 2
        chosen.append(boxes[best])
        directions.append(direction)
    return chosen


def _inside(features: FoldFeatures, boxes: list[Box], rows: slice) -> Bools:
    """Return which rows are in each box, testing each edge that they share only once."""
    edges = {edge: i for i, edge in enumerate({e: None for box in boxes for e in box.edges})}
    sides = np.array([edge.holds(features, rows) for edge in edges])
    padded = np.array(
        [[edges[e] for e in (box.edges * _MOST_EDGES)[:_MOST_EDGES]] for box in boxes]
    )
    inside = sides[padded[:, 0]]
    for which in padded.T[1:]:
        inside &= sides[which]
    return inside


def _shortlist(
    features: FoldFeatures,
    boxes: list[Box],
    scores: Floats,
    matrix: Floats,
    weights: Floats,
    step: int,
) -> list[Box]:
    """Return the likeliest boxes, judging on every `step`-th row how much of each is new."""
    inside = _inside(features, boxes, slice(features.n_train))
    totals = inside.astype(np.float32) @ scores.astype(np.float32)
    root = np.sqrt(weights[::step])
    x, candidates = matrix[:, ::step] * root, inside[:, ::step] * root
    cross, size = x @ candidates.T, np.sum(candidates**2, axis=1)
    explained = np.sum(cross * np.linalg.solve(x @ x.T + 1e-3 * np.eye(len(x)), cross), axis=0)
    gain = np.square(totals) / (size - explained + 1e-3 * size + 1)
    return [boxes[i] for i in np.argsort(-gain.astype(np.float32), kind="stable")[:_SHORTLIST]]


def sharpen(features: FoldFeatures, box: Box, gain: Floats, slack: float = 0.0) -> Box:
    """Move each edge to where the rows inside have the most to `gain` from being there.

    Up to `slack` of that gain is given up for a larger box or, if it is negative, a smaller one.
    """
    rows, edges = slice(features.n_train), list(box.edges)
    for i, edge in enumerate(edges):
        others = edges[:i] + edges[i + 1 :]
        inside = Box(tuple(others)).holds(features, rows) if others else rows
        below = np.cumsum(np.bincount(features.bins[edge.column, rows][inside], gain[inside]))
        if len(below) > 1:
            total = below[-1] - below[:-1] if edge.above else below[:-1]
            near = np.flatnonzero(total >= total.max() - abs(slack))
            # Without slack, these are cuts with no training row between them.
            cut = (
                near[len(near) // 2] if not slack else near[0 if edge.above == (slack > 0) else -1]
            )
            edges[i] = Edge(edge.column, edge.above, int(cut))
    return Box(tuple(edges))
