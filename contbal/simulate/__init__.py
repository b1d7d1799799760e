"""Designs with known truths, and a Monte Carlo runner."""

from contbal.simulate.catalogue import DESIGNS, design
from contbal.simulate.designs import Design

__all__ = ["DESIGNS", "Design", "design"]
