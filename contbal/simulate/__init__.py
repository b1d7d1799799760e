"""Designs with known truths, and a Monte Carlo runner."""

from contbal.simulate.catalogue import DESIGNS, design
from contbal.simulate.designs import Design
from contbal.simulate.runner import run
from contbal.simulate.study import Study
from contbal.simulate.truth import KnownDesign

__all__ = ["DESIGNS", "Design", "KnownDesign", "Study", "design", "run"]
