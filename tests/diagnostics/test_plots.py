import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import contbal as cb
from tests.diagnostics.common import ESTIMANDS, quietly

OF_A_FIT = (
    *("target_population", "dose_weights", "balance", "row_weights", "influence"),
    *("most_influential", "weight_shares", "fitted_variance", "efficiency", "noise_test"),
    "bias_bound",
)
TWINS = [
    *(("fit", name) for name in OF_A_FIT),
    *(("comparison", name) for name in ("target_population", "efficiency", "differences")),
    *(("check", name) for name in ("checks", "estimates", "efficiency", "dose_weights", "balance")),
]


@pytest.fixture(scope="module")
def results(model, fits):
    check = quietly(model.evaluate_weights, lambda d, x: d - 0.5, learner="linear", repeats=1)
    return {"fit": fits["general"], "comparison": fits, "check": check}


@pytest.mark.parametrize(("kind", "name"), TWINS)
def test_each_table_has_a_plot_that_draws_names_with_dollars_as_text(results, kind, name):
    assert isinstance(getattr(results[kind], name)(), pd.DataFrame)
    style, (figure, ax) = dict(plt.rcParams), plt.subplots(dpi=30)
    assert getattr(results[kind], f"plot_{name}")(ax=ax) is ax
    ax.set_title("A title")
    # As mathematics, the names in this model would not parse.
    figure.canvas.draw()
    if legend := ax.get_legend():
        assert ax.title.get_window_extent().y0 >= legend.get_window_extent().y1 - 1
    assert ax.has_data()
    assert ax.get_xlabel()
    assert dict(plt.rcParams) == style


def test_the_dose_plot_draws_the_table_and_labels_a_mass_point():
    data = cb.simulate.design("spike").draw(400)
    fit = cb.wade("y ~ d | .", data).fit(learner="linear", repeats=1)
    ax = fit.plot_dose_weights()
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[1:], fit.dose_weights()["weight"])
    assert [text.get_text() for text in ax.texts] == [f"{(data['d'] == 0).mean():.0%}"]
    labels = fit.plot_dose_weights("x1 > 0").get_legend_handles_labels()[1]
    assert labels[:2] == ["x1 > 0: False", "x1 > 0: True"]


def test_the_labels_of_crowded_mass_points_touch_neither_each_other_nor_the_curve():
    rng = np.random.default_rng(0)
    dose = rng.choice([0, 3.2, 4.5, 4.55, 4.6], 400)
    ax = cb.WADE(dose + rng.normal(size=400), dose).fit(repeats=1).plot_dose_weights()
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(label) for label in ax.texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 5
    assert max(box.y1 for box in boxes) < ax.lines[0].get_window_extent().y0
    assert ax.bbox.x0 < boxes[0].x0 < boxes[-1].x1 < ax.bbox.x1


def test_a_love_plot_of_many_controls_says_that_it_shows_only_some():
    data = cb.simulate.design("many").draw(300)
    ax = cb.wade("y ~ d | .", data).fit(learner="linear", repeats=1).plot_balance()
    assert ax.get_yticklabels()[0].get_text() == "x1"
    assert "25 of 50" in ax.get_xlabel()


@pytest.mark.parametrize("controls", ["1", "x"])
def test_a_small_binary_experiment_has_every_diagnostic(controls):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": np.arange(60) % 2, "x": rng.normal(size=60)})
    data["y"] = 2 * data["d"] + rng.normal(size=60)
    fits = quietly(cb.wade(f"y ~ d | {controls}", data).compare, ESTIMANDS, repeats=1)
    for fit in fits.values():
        assert list(fit.dose_weights()["weight"]) == pytest.approx([1, 0])
        assert fit.noise_test().loc["dose", "directions"] == 1
        for name in OF_A_FIT:
            table = getattr(fit, name)()
            assert not np.isinf(table.select_dtypes("number")).any(axis=None)
    assert fits.differences()["std_error"].notna().all()
