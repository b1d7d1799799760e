"""Several estimands of one model, side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from contbal import inference
from contbal.diagnostics import precision
from contbal.exceptions import OptionError, first_sentence
from contbal.fitting import CrossFit, Estimated
from contbal.inference import Estimate


@dataclass(frozen=True, eq=False)
class Compared:
    """The fits by estimand, and why any that was asked for is absent."""

    fits: dict[str, Estimated]
    failures: dict[str, str]

    @property
    def absences(self) -> list[str]:
        """Each failure in brief."""
        return [first_sentence(failure) for failure in self.failures.values()]

    @property
    def plain_notes(self) -> list[str]:
        """The notes that a summary prints in full."""
        return [*(note for fit in self.fits.values() for note in fit.plain_notes), *self.absences]

    def cross_fits(self, purpose: str, *, at_least: int) -> dict[str, CrossFit]:
        """Return the fits other than the GPS, which `purpose` needs enough of."""
        fits = {name: fit for name, fit in self.fits.items() if isinstance(fit, CrossFit)}
        if len(fits) < at_least:
            raise OptionError(
                f'{purpose} needs at least {at_least} of the estimands other than "gps", and this '
                f"comparison holds {len(fits)}. Pass more to compare()."
            )
        return fits


def efficiency(compared: Compared) -> dict[str, list[float]]:
    """Return each estimand's row of `precision.EFFICIENCY`."""
    fits = compared.cross_fits("efficiency()", at_least=1)
    # The fit with the fewest weights holds the nuisances nearest to the homoskedastic estimate's.
    plainest = min(fits.values(), key=precision.weighting_rank)
    parts = {
        name: (
            fit.estimate.cov[0, 0],
            precision.noise_variance(fits[name]) if name in fits else np.nan,
        )
        for name, fit in compared.fits.items()
    }
    return precision.efficiency(
        parts, precision.homoskedastic_variance(plainest), plainest.sample.n
    )


def differences(compared: Compared) -> Iterator[tuple[str, Estimate, bool]]:
    """Yield each pair's name, its difference, and whether that may have a p-value."""
    for earlier, later in combinations(
        compared.cross_fits("differences()", at_least=2).values(), 2
    ):
        gap = later.estimate.params - earlier.estimate.params
        pairs = zip(earlier.scores, later.scores, strict=True)
        se = precision.error_about(gap[0], [inference.difference(later.sample, *p) for p in pairs])
        # With no controls some estimands coincide, and then differ by rounding alone.
        testable = later.testable and earlier.testable and se > 1e-9 * later.estimate.se[0]
        difference = Estimate(gap, np.array([[se**2]]), later.estimate.df)
        yield f"{later.name} - {earlier.name}", difference, bool(testable)
