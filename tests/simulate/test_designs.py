"""The designs' truths, against published figures and against their own draws."""

import numpy as np
import pytest
from scipy import integrate, stats

import contbal as cb
from tests.samples import ESTIMANDS

# Targets and oracle SDs at n = 500 in the paper's three designs, from a separate computation.
TRUTHS = {
    "homoskedastic": [(0.9861, 0.110), (0.9861, 0.223), (0.9861, 0.361)],
    "covariate": [(0.9861, 0.114), (0.8043, 0.172), (1.0013, 0.422)],
    "covariate-robust": [(0.9861, 0.111), (0.8043, 0.170), (0.9023, 0.349)],
    "general": [(0.9861, 0.114), (0.8043, 0.172), (0.9480, 0.299)],
    "within": [(1, 0.109), (1, 0.230), (1, 0.366)],
}


@pytest.mark.parametrize("estimand", TRUTHS)
@pytest.mark.parametrize("number", [1, 2, 3])
def test_quadrature_gives_the_known_targets_and_oracle_sds(number, estimand):
    design, (target, sd) = cb.simulate.design(number), TRUTHS[estimand][number - 1]
    assert design.target(estimand) == pytest.approx(target, abs=6e-5)
    assert design.oracle_sd(estimand, 500) == pytest.approx(sd, abs=1.1e-3)
    assert design.oracle_sd(estimand, 2000) == pytest.approx(sd / 2, abs=6e-4)


def test_the_partially_linear_target_matches_adaptive_integration_of_beta_moments():
    def moments(x1, x2):
        m1, m2, m3 = (stats.beta.moment(k, 2 + x1, 2 + x2) for k in (1, 2, 3))
        return np.array([(1 + x1) * (m2 - m1**2) - 0.5 * (m3 - m1 * m2), m2 - m1**2])

    def inner(x1):
        return integrate.quad_vec(lambda x2: moments(x1, x2), 0, 1)[0]

    covariance, variance = integrate.quad_vec(inner, 0, 1)[0]
    target = cb.simulate.design(1).target("homoskedastic")
    assert target == pytest.approx(covariance / variance, abs=1e-9)


def test_the_harder_designs_have_their_closed_form_targets():
    hines = cb.simulate.design("hines")
    assert hines.target("homoskedastic") == pytest.approx(107 / 294)
    assert (hines.target("within"), hines.target("gps")) == pytest.approx((0.5, 0.5))
    for name in ("thresholds", "many", "spike"):
        design = cb.simulate.design(name, effect=-2)
        assert [design.target(e) for e in ESTIMANDS] == pytest.approx([-2] * 6)


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
@pytest.mark.usefixtures("first_stage_only")
@pytest.mark.parametrize("name", cb.simulate.DESIGNS)
def test_with_true_nuisances_a_large_draw_gives_the_target_and_the_oracle_sd(name):
    design, n = cb.simulate.design(name), 60_000
    data = design.draw(n)
    model = cb.wade("y ~ d | x1", data)
    # On "spike" the noise depends so much on the dose that "covariate" has no denominator.
    for estimand in (e for e in ESTIMANDS if (name, e) != ("spike", "covariate")):
        fit = model.fit(estimand, nuisance=design.nuisance(data, estimand))
        sd = design.oracle_sd(estimand, n)
        assert fit.params["d"] == pytest.approx(design.target(estimand), abs=4 * sd)
        assert fit.bse["d"] == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cb.simulate.design("treshold"), "Did you mean 'thresholds'"),
        (lambda: cb.simulate.design(4), "Choose from"),
        (lambda: cb.simulate.design(1, effect=2), "leave `effect` out"),
        (lambda: cb.simulate.design(1).draw(0), "positive whole number"),
        (lambda: cb.simulate.Design("mine", None, {"within": 1}).target("general"), "'within'"),
    ],
)
def test_a_bad_request_names_the_remedy(call, message):
    with pytest.raises(cb.OptionError, match=message):
        call()
