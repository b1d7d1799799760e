"""The Massachusetts lottery winners."""

import pandas as pd

from contbal.datasets._fetch import Source, fetch

SOURCE = Source(
    name="lottery.RData",
    url="https://raw.githubusercontent.com/xuyiqing/lalonde/"
    "c179a80e397178185983c272e1c1105d7ca53bf3/data/irs/lottery.RData",
    sha256="1014702bfdf33740bdca7caeef0dba913f229082595cd3742769b302cad0b7f4",
)

_WHOLE_NUMBERS = ("age", "high_school", "college", "male", "tickets", "working", "year_won")


def load_lottery() -> pd.DataFrame:
    """Load the 237 lottery winners of Imbens, Rubin and Sacerdote (2001), as in Yu (2026).

    The file is read from the folder that the environment variable ``CONTBAL_DATA`` names.
    If that is not set, it is downloaded once (36 kB) and cached. Its checksum is always checked.

    Returns
    -------
    DataFrame
        One row for each winner. Money is in thousands of dollars a year.

        ===========================  ======================================================
        ``earn``                     earnings about six years after winning (the outcome)
        ``prize``                    the yearly prize (the treatment)
        ``age``, ``year_won``        age at winning, and the year
        ``high_school``              years of high school
        ``college``                  years of college
        ``male``, ``working``        1 for men, and for those in work when they won
        ``tickets``                  tickets bought
        ``earn_m6`` … ``earn_m1``    earnings six years to one year before winning
        ===========================  ======================================================

    Raises
    ------
    FileError
        If the file cannot be had. The message says where to find it and where to put it.

    Notes
    -----
    The file is the one that Imbens and Xu (2024) publish under the MIT licence, in the GitHub
    repository ``xuyiqing/lalonde``.

    Examples
    --------
    >>> import contbal as cb
    >>> lottery = cb.datasets.load_lottery()  # doctest: +SKIP
    >>> lottery.shape  # doctest: +SKIP
    (237, 15)
    """
    import rdata

    survey = rdata.read_rda(fetch(SOURCE))["d"]
    winners = survey[survey["winner"] == 1].reset_index(drop=True)
    columns = {
        "earn": winners["yearn.6"],
        "prize": winners["yearlpr"],
        "age": winners["agew"],
        "high_school": (winners["educ"] - 8).clip(upper=4),
        "college": (winners["educ"] - 12).clip(lower=0),
        "male": winners["male"],
        "tickets": winners["tixbot"],
        "working": winners["workthen"],
        "year_won": winners["yearw"],
        **{f"earn_m{7 - k}": winners[f"xearn.{k}"] for k in range(1, 7)},
    }
    # As integers, categories are named C(year_won)[T.1985] and not [T.1985.0].
    return pd.DataFrame(columns).astype(dict.fromkeys(_WHOLE_NUMBERS, "int64"))
