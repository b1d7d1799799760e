"""What an estimand calls to have its predictions corrected."""

from typing import Protocol

from contbal._typing import Floats
from contbal.nuisance.values import Nuisance
from contbal.second_stage.arms import refine_arms
from contbal.second_stage.dose import refine_dose
from contbal.second_stage.projector import Projector, Refined


class Stage(Protocol):
    """Corrects one split's predictions, by the method for the estimand's family."""

    def of_dose(
        self, nuisance: Nuisance, seed: int, precision: Floats | float, slope: Floats | None
    ) -> Refined:
        """Correct the means of a dose."""

    def of_arms(self, nuisance: Nuisance, seed: int) -> Refined:
        """Correct the arms' propensities and means."""


class SecondStage(Projector):
    """The stage that corrects by least squares."""

    of_dose = refine_dose
    of_arms = refine_arms
