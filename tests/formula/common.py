"""A small clean table, and shorthand for reading it."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

from contbal.exceptions import ContbalWarning
from contbal.formula import read_formula


def make_data(n=120, seed=0):
    """Whole numbers and quarters, which every storage type and file format holds exactly."""
    rng = np.random.default_rng(seed)
    age = rng.integers(20, 70, n).astype(float)
    male = rng.integers(0, 2, n).astype(float)
    dose = np.round(4 * (0.05 * age + male + rng.normal(size=n))) / 4
    return pd.DataFrame(
        {
            "y": np.round(4 * (2 * dose + 0.1 * age + rng.normal(size=n))) / 4,
            "d": dose,
            "age": age,
            "male": male,
            "income": np.round(4 * rng.lognormal(7.5, 0.5, n)) / 4,
            "region": rng.choice(["east", "north", "south"], n),
        }
    )


def read(formula, data, *, variables=None, **options):
    return read_formula(formula, data, namespace=variables or {}, **options)[0]


def assert_same_numbers(sample, expected):
    for field in "outcome", "treatment", "controls":
        np.testing.assert_allclose(getattr(sample, field), getattr(expected, field), atol=1e-12)
        assert getattr(sample, field).dtype == np.float64


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ContbalWarning)
        yield
