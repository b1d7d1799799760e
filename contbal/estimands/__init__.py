"""One record for each estimand, with all that any stage needs to know of it.

A new estimand of a dose is an entry in `ESTIMANDS`. No other module reads an estimand's name.
"""

from collections.abc import Mapping

from contbal.estimands.arms import ARM_ESTIMANDS, TWO_ARM_ESTIMANDS, ByArm, TwoArms
from contbal.estimands.dose import ESTIMANDS, Dose
from contbal.estimands.panel import PANEL_ESTIMANDS, Panel
from contbal.estimands.record import Estimand

FAMILIES: Mapping[str, Mapping[str, Estimand]] = {
    Dose.family: ESTIMANDS,
    Panel.family: PANEL_ESTIMANDS,
    TwoArms.family: TWO_ARM_ESTIMANDS,
    ByArm.family: ARM_ESTIMANDS,
}

__all__ = [
    "ARM_ESTIMANDS",
    "ESTIMANDS",
    "FAMILIES",
    "PANEL_ESTIMANDS",
    "TWO_ARM_ESTIMANDS",
    "Dose",
    "Estimand",
]
