"""Tests of hypotheses about estimates."""

from contbal.results.coefficients import Coefficients


class Hypotheses(Coefficients):
    """Tests of hypotheses about estimates."""
