"""What each part of the default learner is for: the error with it and without, on the same draws.

python -m tests.benchmarks.removals [parts] [sweep] [--draws N]
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

from contbal.learners.directions import learn_directions
from contbal.learners.importance import importance
from contbal.learners.polynomials import Polynomial
from tests.benchmarks import confounding, studies


class Removal(NamedTuple):
    """A name in the package, what stands in for it, and a design that then goes wrong."""

    target: str
    stand_in: Any
    design: str
    n: int = 2000
    setting: str = "plain"


def nothing(*_):
    return []


def by_curves_and_pairs(*arguments):
    pairs = importance(*arguments)[0]
    return pairs, pairs.sum(axis=1)


def without_squares(of, squares, seed):
    return learn_directions(of, [], seed)


def only_linear(*arguments, in_metric=Polynomial.in_metric):
    whole = in_metric(*arguments)
    return replace(whole, degrees=whole.degrees[whole.degrees.sum(axis=1) == 1])


PARTS = {
    "first stage's products": Removal("learners.terms._products", nothing, "many_products"),
    "normal scores": Removal(
        "learners.inputs._unskewed", lambda plain: plain, "oblique", setting="skewed controls"
    ),
    "gaps": Removal("learners.inputs._gaps", nothing, "schooling"),
    "test of the targets' squares": Removal(
        "learners.directions.importance", by_curves_and_pairs, "triple", setting="idle controls"
    ),
    "start from curvature": Removal(
        "learners.metric.curved", lambda x, _: x[:, :0].T, "instability", 20_000, "mixed controls"
    ),
    "dropping weak controls": Removal(
        "learners.metric._pruned", lambda signal, _: signal, "radial"
    ),
    "projection pursuit": Removal(
        "learners.directions.pursue",
        lambda _, left, direction: (direction, left),
        "seasons",
        setting="mixed controls",
    ),
    "metric on squares": Removal("learners.dictionary.learn_directions", without_squares, "shell"),
    "second metric": Removal(
        "learners.dictionary.learn_in_turn",
        lambda of, seed: [learn_directions(of, [], seed)],
        "cutoff",
        10_000,
        "two at once",
    ),
    "polynomials": Removal(
        "learners.polynomials.Polynomial.in_metric", only_linear, "quadratic", 20_000
    ),
    "modulated curves": Removal(
        "learners.screening.Screen._modulations", nothing, "seasons", 20_000
    ),
    "sums of curves": Removal("learners.dictionary._additive", nothing, "many_curves"),
    "interactions": Removal("learners.dictionary._interactions", nothing, "two_triples", 20_000),
    "link": Removal("learners.selection.shared_link", lambda *_: None, "two_triples", 20_000),
    "regimes": Removal("learners.dictionary.find_terms", nothing, "decision_tree"),
    "polishing borders": Removal(
        "learners.dictionary.polished", lambda terms, *_: terms, "decision_tree", 50_000
    ),
    "borders as controls": Removal(
        "learners.dictionary._border_axes", nothing, "switching", 20_000
    ),
    "test of the estimate's move": Removal(
        "learners.selection._Fit._shift", lambda *_: 0.0, "many_curves"
    ),
    "undoing the first stage": Removal("second_stage.dose.undone_share", lambda *_: 0.0, "cells"),
    "own terms": Removal(
        "second_stage.choosing.own_terms", lambda *_: {}, "many_curves", setting="a quiet dose"
    ),
    "effect past the basis": Removal(
        "second_stage.own_terms.effects_past", lambda *_: [0], "wide_wave"
    ),
    "controls beside a shape": Removal(
        "second_stage.choosing.with_lines", lambda basis, _: basis, "growth", setting="a category"
    ),
    "finer basis after a full search": Removal(
        "refining.fills_room", nothing, "growth", setting="four times as strong"
    ),
    "test of similar rows": Removal("refining.shared_error", lambda *_: 0.0, "landscape"),
    "test of neighbours": Removal("refining.blurred_edges", lambda *_: None, "counties", 20_000),
    "test by switching": Removal("refining.switching_move", lambda *_: 0.0, "segments"),
}


# No one design shows what these are for, so the sweep removes them from every design.
SWEPT = (
    "first stage's products",
    "normal scores",
    "start from curvature",
    "dropping weak controls",
    "projection pursuit",
    "undoing the first stage",
)
SETTINGS = ("plain", "skewed controls", "idle controls", "four times as strong")


def removal_draw(part, design, n, setting, number):
    """Return the distance from the oracle and the standard error, both in the oracle's SEs."""
    with patch(f"contbal.{PARTS[part].target}", PARTS[part].stand_in) if part else nullcontext():
        (fit,) = confounding.setting_draw(design, n, setting, number)
    row = {"part": part or "nothing", "design": design, "setting": setting}
    return [row | {"distance": abs(fit["bias"]) * fit["se/oracle"], "se": fit["se/oracle"]}]


def parts(draws):
    table = {}
    for part, (_, _, *data) in PARTS.items():
        rows = studies.run(removal_draw, [(None, *data), (part, *data)], draws or 4)
        groups = rows.groupby(rows.part.map({"nothing": "with", part: "without"}))
        distance = groups.distance.agg(lambda of: np.sqrt(np.mean(of**2)))
        table[part] = pd.concat({"distance": distance, "se": groups.se.mean()})
    studies.show("Each part removed in turn", pd.DataFrame(table).T)


def sweep(draws):
    data = [(name, 2000, setting) for setting in SETTINGS for name in confounding.DEVELOPMENT]
    whole = studies.run(removal_draw, [(None, *of) for of in data], draws or 1)
    table = {}
    for part in SWEPT:
        rows = studies.run(removal_draw, [(part, *of) for of in data], draws or 1)
        loss = rows.distance - whole.distance
        worst = rows.loc[loss.idxmax()]
        table[part] = {
            "mean loss": loss.mean(),
            "error": loss.sem(),
            "worse by 1": (loss > 1).sum(),
            "better by 1": (loss < -1).sum(),
            "se ratio": (rows.se / whole.se).mean(),
            "most": loss.max(),
            "where": f"{worst.design}, {worst.setting}",
        }
    studies.show(
        f"What each removal does to {len(whole)} fits", pd.DataFrame(table.values(), table)
    )


if __name__ == "__main__":
    studies.main(__doc__, parts, sweep)
