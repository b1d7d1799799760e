"""The link and the loss that suit each kind of target."""

import numpy as np
from scipy.special import expit, logit

from contbal._typing import Floats
from contbal.learners.task import Kind


class Mean:
    """Squared error, for a target with mean 0 and variance 1."""

    def link(self, mean: Floats) -> Floats:
        """Return the index that gives `mean`."""
        return mean

    def mean(self, index: Floats) -> Floats:
        """Return the prediction for an index."""
        return index

    def loss(self, target: Floats, mean: Floats) -> Floats:
        """Return each row's deviance, up to a constant."""
        return (target - mean) ** 2

    def working(self, target: Floats, index: Floats) -> tuple[Floats, Floats | None]:
        """Return the residual and the weights (None: equal) of a Fisher scoring step."""
        return target - index, None


class Probability(Mean):
    """Log loss with a logit link, for a target of zeros and ones."""

    # Log odds stop here, or a chance of zero would have infinite weight.
    _LIMIT = 9.0

    def link(self, mean: Floats) -> Floats:
        """Return the log odds."""
        return np.clip(logit(mean), -self._LIMIT, self._LIMIT)

    def mean(self, index: Floats) -> Floats:
        """Return the probability."""
        return expit(np.clip(index, -self._LIMIT, self._LIMIT))

    def loss(self, target: Floats, mean: Floats) -> Floats:
        """Return the binomial deviance."""
        return -2 * np.log(np.where(target > 0.5, mean, 1 - mean))

    def working(self, target: Floats, index: Floats) -> tuple[Floats, Floats | None]:
        """Return the residual and the weights of a Newton step."""
        p = self.mean(index)
        return (target - p) / (p * (1 - p)), p * (1 - p)


class Variance(Mean):
    """Gamma deviance with a log link, for a positive target with mean 1.

    It measures relative error, which is what matters in a variance that will be inverted.
    """

    # Logarithms stop here, far beyond any real ratio of variances.
    _LIMIT = 20.0

    def link(self, mean: Floats) -> Floats:
        """Return the logarithm."""
        return np.log(mean)

    def mean(self, index: Floats) -> Floats:
        """Return the variance."""
        return np.exp(np.clip(index, -self._LIMIT, self._LIMIT))

    def loss(self, target: Floats, mean: Floats) -> Floats:
        """Return the gamma deviance."""
        return 2 * (target / mean + np.log(mean))

    def working(self, target: Floats, index: Floats) -> tuple[Floats, Floats | None]:
        """Return the relative residual."""
        return target / self.mean(index) - 1, None


FAMILIES: dict[Kind, Mean] = {"mean": Mean(), "probability": Probability(), "variance": Variance()}
