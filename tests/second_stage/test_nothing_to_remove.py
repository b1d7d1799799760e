"""Where both means are straight, the search seldom takes noise for a shape."""

from dataclasses import replace

import numpy as np
import pytest

from contbal import refining
from contbal.learners.kernels import Kernel
from contbal.learners.polynomials import Polynomial
from contbal.second_stage import remainder
from contbal.second_stage.projector import Projector
from tests.benchmarks import straight

DRAWS = 24


@pytest.mark.parametrize("name", ["60 unrelated", "unequal noise"])
def test_few_fits_take_functions_in_a_metric_that_was_learned_from_noise(name, monkeypatch):
    taken, select = [], Projector.select

    def recorded(*arguments, **options):
        basis = select(*arguments, **options)
        taken.append(any(isinstance(family, Kernel | Polynomial) for family in basis))
        return basis

    monkeypatch.setattr(Projector, "select", recorded)
    for number in range(DRAWS):
        straight.straight_draw(name, 500, number)
    assert len(taken) == DRAWS
    assert np.mean(taken) < 0.25


def test_the_test_of_what_is_left_allows_for_inputs_that_were_picked_by_chance(monkeypatch):
    seen = []

    def with_and_without(stage, *tested):
        naive = replace(stage, dictionary=replace(stage.dictionary, picked=0))
        seen.append([remainder.shared_error(of, *tested) for of in (stage, naive)])
        return 0.0

    monkeypatch.setattr(Projector, "select", lambda *_, **__: {})
    monkeypatch.setattr(remainder, "beyond_chance", lambda z, _: z[-1].item())
    monkeypatch.setattr(refining, "shared_error", with_and_without)
    for number in range(DRAWS):
        straight.straight_draw("150 controls", 500, number)
    allowing, naive = np.mean(np.square(seen), axis=0)
    assert allowing < 0.85 * naive
