"""The contrasts of every arm with one reference arm."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from contbal.exceptions import check_choice
from contbal.inference import Estimate
from contbal.results.coefficients import Coefficients

if TYPE_CHECKING:
    from contbal.results.base import Results


@dataclass(frozen=True, eq=False)
class ReferenceContrasts(Coefficients):
    """A fit's contrasts with one arm, each as the other arm's mean less that one's."""

    fit: "Results"
    reference: str

    def __post_init__(self) -> None:
        check_choice(self.reference, self.fit._sample.arms, "arm")

    @property
    def _estimate(self) -> Estimate:
        arms = self.fit._sample.arms
        chosen = arms.index(self.reference)
        earlier, later = np.triu_indices(len(arms), 1)
        # The pairs that hold the reference already come in the order of their other arm.
        signs = 1.0 * (earlier == chosen) - (later == chosen)
        pairs = np.flatnonzero(signs)
        return self.fit._estimate.transform(signs * (pairs[:, None] == np.arange(len(signs))))

    @property
    def _names(self) -> list[str]:
        others = (arm for arm in self.fit._sample.arms if arm != self.reference)
        return [f"{arm} - {self.reference}" for arm in others]

    @property
    def _testable(self) -> bool:
        return self.fit._testable

    @property
    def _cautions(self) -> list[str]:
        return self.fit._cautions
