"""The estimands of a numeric treatment under fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from contbal._typing import Floats
from contbal.effects import varies_within
from contbal.estimands.dose import ESTIMANDS, Dose
from contbal.estimands.record import DiagnosticFit, Estimand
from contbal.formula.sample import Sample
from contbal.nuisance.panel import WithinRegressions
from contbal.nuisance.values import Nuisance

WHY_NO_OTHERS = (
    "It divides by a variance that is debiased row by row, but removing fixed effects mixes the "
    "rows' residuals, and the bias from that stays however many units there are."
)


@dataclass(frozen=True, kw_only=True)
class Panel(Dose):
    """A dose's estimand whose residuals are demeaned under its own weights."""

    family = "panel"
    fold_fit = WithinRegressions

    def benchmark(self, sample: Sample, nuisance: Nuisance) -> tuple[Estimand, Sample]:
        """Keep the effects when the controls are fitted again."""
        return _PARTIALLY_LINEAR, super().benchmark(sample, nuisance)[1]


def _by_unit(
    dose: Dose, sample: Sample, nuisances: Sequence[Nuisance], fitted: DiagnosticFit
) -> Floats:
    """Give each unit its own total weight, since units differ in ways that no control shows."""
    smooth, unit = dose.stratum_weight(sample, nuisances, fitted), sample.effects.codes[0]
    raw = np.mean([dose.raw_weights(sample, split) for split in nuisances], axis=0)
    totals, of_smooth = (np.bincount(unit, sample.row_weights * of) for of in (raw, smooth))
    return smooth * (varies_within(unit, sample.treatment) * totals / of_smooth)[unit]


def _panel(dose: Dose, stratum_text: str) -> Panel:
    return Panel.like(
        dose,
        description=f"{dose.description}, net of the fixed effects",
        stratum_text=stratum_text,
        stratum_weight=partial(_by_unit, dose),
    )


_PARTIALLY_LINEAR = _panel(ESTIMANDS["homoskedastic"], "Var(D|X, effects)")
PANEL_ESTIMANDS: dict[str, Panel] = {
    "homoskedastic": _PARTIALLY_LINEAR,
    "adaptive": _panel(ESTIMANDS["adaptive"], "ω(X)·Var(D|X, effects)"),
}
