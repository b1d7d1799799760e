"""The plain values that results hand over to be laid out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from contbal.formula.sample import Sample

EQUAL_WEIGHTS = "1"


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, and for each the cautions that concern it.

    `table` has the columns estimate, std_error, lower, upper and pvalue; a summary's also has the
    statistic, under its letter.
    """

    table: pd.DataFrame
    cautions: Sequence[Sequence[str]]


@dataclass(frozen=True, eq=False, kw_only=True)
class About:
    """What a table says of a fit besides its numbers.

    Attributes
    ----------
    label, description, stratum_weight : str
        The estimand's name, whose effect it is, and its weight g(x).
    options : mapping
        How the fit was made, such as the learner and the seed.
    findings : mapping
        What the second stage and the check for confounding found.
    notes : sequence of str
        The notes for which no footnote stands.
    """

    sample: Sample
    label: str
    description: str
    stratum_weight: str
    method: str
    cov_type: str
    options: Mapping[str, str]
    findings: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str]


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a side-by-side table. Only contbal's results have an `about`."""

    result: Any
    name: str
    outcome: str
    estimates: Estimates
    about: About | None = None
