"""Run a Monte Carlo study, in parallel and resumably."""

import os
import zlib
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from contbal._parallel import run_tasks
from contbal._typing import Seed
from contbal._version import __version__
from contbal.estimands import ESTIMANDS
from contbal.exceptions import EstimationError, OptionError, silenced
from contbal.formula.memory import check_count
from contbal.models import options as reading
from contbal.models.gps import GPS
from contbal.models.wade import WADE
from contbal.results.base import Results
from contbal.simulate.catalogue import design as built_in
from contbal.simulate.designs import Design
from contbal.simulate.store import Record, Store
from contbal.simulate.study import Study
from contbal.simulate.truth import KnownDesign

_FIT_OPTIONS = ("learner", "folds", "repeats", "variance_floor")
_DRAWS_PER_TASK = 4
_MOST_DRAWS = 10**6
_BYTES_AN_ESTIMATE = 800


def run(
    designs: Design | str | int | Iterable[Design | str | int] = (1, 2, 3),
    *,
    n: int | Iterable[int] = (500, 2000, 5000),
    draws: int = 1000,
    estimands: Iterable[str] | None = None,
    rng: Seed = 0,
    path: "str | os.PathLike[str] | None" = None,
    gps: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Fit each estimand to many draws of each design. The defaults are the paper's study.

    Parameters
    ----------
    designs : Design, str, int, or a list of them, default (1, 2, 3)
        Your own designs, or names for `design`.
    n : int or list of int, default (500, 2000, 5000)
        The sample sizes.
    draws : int, default 1000
        The number of samples of each design and size.
    estimands : list of str, optional
        As in `WADE.compare`.
    rng : int or numpy.random.Generator, default 0
        A draw depends only on this seed, its design's name, its size and its number.
    path : str or path-like, optional
        A file that keeps every finished draw. A later call fits only what it lacks, so a study
        can be interrupted or extended. Draws made with other settings are never mixed in.
    gps : dict, optional
        The `density` (by default "series", as in the paper) and bootstrap `draws` of "gps".
    n_jobs : int, optional
        How many processes to use; by default, one per core. It never changes the numbers.
    progress : bool, optional
        Whether to show a bar; by default, in a terminal or a notebook after two seconds.
    **options
        `learner`, `folds`, `repeats` (here 1 by default) and `variance_floor` of `WADE.fit`.

    Returns
    -------
    Study

    Examples
    --------
    >>> import contbal as cb
    >>> study = cb.simulate.run(1, n=200, draws=4, estimands=["within"], n_jobs=1)
    >>> len(study.draws), "coverage" in study.table()
    (4, True)
    """
    reading.refuse_unknown(
        options, ["n", "draws", "estimands", "rng", "path", "gps", *_FIT_OPTIONS]
    )
    reading.refuse_unknown(gps or {}, ["density", "draws"])
    chosen = _read_designs(designs)
    sizes = list(dict.fromkeys(n)) if isinstance(n, Iterable) else [n]
    if not (sizes and all(reading.is_whole(value, 1) for value in (*sizes, draws))):
        raise OptionError(f"n and draws must be positive whole numbers, not {n!r} and {draws!r}.")
    names = reading.read_estimands(estimands)
    estimates = len(chosen) * len(sizes) * len(names)
    check_count("draws", draws, most=_MOST_DRAWS, bytes_each=estimates * _BYTES_AN_ESTIMATE)
    targets = {(d.name, name): d.target(name) for d in chosen.values() for name in names}
    job = _Job(
        chosen,
        reading.read_seed(rng),
        {"repeats": 1, **options},
        {"density": "series", **(gps or {})},
    )
    keys = {(design, name): job.key(design, name) for design, name in targets}
    # Draw by draw, so that an interrupted study has about as many of every cell.
    cells = [(design, int(size), i) for i in range(draws) for size in sizes for design in chosen]
    with closing(Store(path)) as store:
        lacking = [
            (*cell, missing)
            for cell in cells
            if (missing := [e for e in names if (keys[cell[0], e], *cell[1:]) not in store])
        ]
        batches = [
            lacking[i : i + _DRAWS_PER_TASK] for i in range(0, len(lacking), _DRAWS_PER_TASK)
        ]
        for fitted in run_tasks(
            _fit_draws,
            job,
            batches,
            n_jobs=n_jobs,
            progress=progress,
            label="Draws",
            prefer="processes",
        ):
            store.add({(keys[d, e], size, i): record for (d, size, i, e), record in fitted.items()})
        rows = [
            (size, design, name, i, targets[design, name], *store[keys[design, name], size, i])
            for size in map(int, sizes)
            for design, name in targets
            for i in range(draws)
        ]
    columns = ["n", "design", "estimand", "draw", "target", *Record._fields]
    return Study(pd.DataFrame(rows, columns=columns))


@dataclass(frozen=True)
class _Job:
    designs: dict[str, Design]
    seed: int
    options: dict[str, Any]
    gps: dict[str, Any]

    def key(self, name: str, estimand: str) -> str:
        """Return a digest of all that an estimate depends on, but for its size and number."""
        from joblib import hash as digest

        design = self.designs[name]
        # A draw stands in for the design's code, which may have been edited since.
        specimen = design.draw(500).to_csv(float_format="%.8g")
        model = [design.formula, design.weights, design.cluster, specimen]
        settings = self.gps if estimand == "gps" else self.options
        return str(digest([__version__, name, model, estimand, self.seed, settings]))[:16]


def _read_designs(designs: Any) -> dict[str, Design]:
    many = isinstance(designs, Iterable) and not isinstance(designs, str)
    listed = [d if isinstance(d, Design) else built_in(d) for d in (designs if many else [designs])]
    by_name = {design.name: design for design in listed}
    if not listed or len(by_name) < len(listed):
        raise OptionError("give at least one design, and give each a name of its own.")
    return by_name


def _fit_draws(job: _Job, batch: list[tuple[str, int, int, list[str]]]) -> dict[tuple, Record]:
    records = {}
    for name, n, number, estimands in batch:
        design = job.designs[name]
        rng = np.random.default_rng([job.seed, zlib.crc32(name.encode()), n, number])
        data = design.draw(n, rng=rng)
        fits = _fit(job, design, data, estimands, int(rng.integers(2**31)))
        oracles = design._oracle_estimates(data) if isinstance(design, KnownDesign) else {}
        for estimand in estimands:
            values = [np.nan] * 4
            if (fit := fits.get(estimand)) is not None:
                values = [fit.params.iloc[0], fit.bse.iloc[0], *fit.conf_int().iloc[0]]
            values.append(oracles.get(estimand, np.nan))
            records[name, n, number, estimand] = Record(*map(float, values))
    return records


def _fit(
    job: _Job, design: Design, data: pd.DataFrame, estimands: list[str], seed: int
) -> dict[str, Results]:
    """Return the fits that the draw supports. Its warnings would only bury the progress bar."""
    fits: dict[str, Results] = {}
    with silenced():
        columns: dict[str, Any] = {"weights": design.weights, "cluster": design.cluster}
        model = WADE.from_formula(design.formula, data, **columns)
        if dml := [name for name in estimands if name in ESTIMANDS]:
            with suppress(EstimationError):
                fits |= model.compare(dml, rng=seed, n_jobs=1, progress=False, **job.options)
        if "gps" in estimands:
            with suppress(EstimationError):
                options = dict(job.gps)
                gps = GPS.from_formula(
                    design.formula, data, density=options.pop("density"), **columns
                )
                fits["gps"] = gps.fit(rng=seed, n_jobs=1, progress=False, **options)
    return fits
