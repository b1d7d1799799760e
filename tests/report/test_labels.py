"""Summaries and plots print the user's labels, and dummies without formula syntax."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import contbal as cb
from contbal._labels import relabel

QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}
LABELS = {"pay": "Wage $", "dose": "Hours", "region": "Area", "male": "Man", "west": "Coast"}


@pytest.fixture(scope="module")
def arms(survey):
    return cb.overlap("pay ~ region | age + male", survey).fit(**QUICK)


@pytest.fixture(scope="module")
def results(survey, fits, arms):
    fit = fits["general"]
    gps = cb.gps("pay ~ dose | male + C(region)", survey).fit(draws=20)
    check = fits.model.evaluate_weights(survey["dose"], **QUICK)
    return [fit, fits, arms, gps, check, fit.by("male"), fit.project("region"), fit.sensitivity()]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("C(marital, Treatment(reference=2))[T.5]", "marital: 5"),
        ("C(pd.cut(age, [0, 30, 99]))[T.(30, 99]]", "pd.cut(age, [0, 30, 99]): (30, 99]"),
        ("shift[T.9:30]", "shift: 9:30"),
        ("male:C(region)[west]", "Man × Area: west"),
        ("male[1]: west - east", "Man: 1: Coast - east"),
        ("income[usd]", "income[usd]"),
    ],
)
def test_a_name_is_made_readable(name, shown):
    assert relabel(name, LABELS) == shown


def test_every_summary_takes_labels(results):
    for result in results:
        text = str(result.summary(labels=LABELS))
        assert "Wage $" in text
        assert not any(name in text for name in ("pay", "male", "region", "[T."))
    assert "region: north" in str(results[0].summary())


def test_plots_take_labels(results):
    drawn = 0
    for result in results:
        for name in (name for name in dir(result) if name.startswith("plot")):
            if "labels" in inspect.signature(method := getattr(result, name)).parameters:
                ax = method(labels=LABELS)
                text = " ".join(t.get_text() for t in ax.findobj(Text))
                plt.close(ax.figure)
                assert not any(raw in text for raw in ("pay", "male", "region", "[T.")), name
                drawn += 1
    assert drawn >= 20


def test_a_tables_frame_keeps_the_models_own_names(ols):
    made = cb.table([ols])
    assert "region: north" in str(made)
    assert "C(region)[T.north]" in made.as_frame().index


def test_a_legend_keeps_a_name_that_starts_with_an_underscore(fits):
    ax = fits["general"].plot_dose_weights("male", labels={"male": "_sex"})
    assert sum("_sex" in text.get_text() for text in ax.get_legend().get_texts()) == 2
    plt.close(ax.figure)


def test_a_comparison_plots_its_estimates_and_intervals(fits):
    ax = fits.plot_estimates(alpha=0.1)
    np.testing.assert_array_equal(ax.lines[-1].get_xdata(), fits.params)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_array_equal(ends, fits.conf_int(0.1))
    plt.close(ax.figure)


def test_contrasts_with_a_reference_arm_are_differences_of_the_arms_means(arms, ols):
    means = arms.arm_means()["estimate"]
    numbers = cb.table([arms], reference="north").as_frame(formatted=False).loc[1]
    assert list(numbers.index) == ["east - north", "west - north"]
    np.testing.assert_allclose(numbers["estimate"], means[["east", "west"]] - means["north"])
    np.testing.assert_allclose(numbers["std_error"], arms.bse[["north - east", "west - north"]])
    assert [row[0] for row in arms.summary(reference="north").panels[1].rows] == list(numbers.index)
    with pytest.raises(cb.OptionError, match="Did you mean 'north'"):
        arms.summary(reference="North")
    with pytest.raises(cb.OptionError, match="no column is a fit of"):
        cb.table([ols], reference="north")
