"""The RAND Health Insurance Experiment."""

import pandas as pd


def load_rand() -> pd.DataFrame:
    """Load the RAND Health Insurance Experiment, which ships with statsmodels.

    The data are in the public domain, and need no download.

    Returns
    -------
    DataFrame
        20,190 rows.

        ================================  ==================================================
        ``mdvis``                         outpatient visits to a doctor (the outcome)
        ``lncoins``                       log(1 + coinsurance rate in %), with five values
        ``idp``                           1 for a plan with an individual deductible
        ``lpi``                           log of the yearly payment for taking part
        ``fmde``                          log of the spending at which the plan's cap binds
        ``physlm``                        physical limitation
        ``disea``                         chronic diseases
        ``hlthg``, ``hlthf``, ``hlthp``   1 for good, fair or poor self-rated health
        ================================  ==================================================

    Notes
    -----
    A row is one person in one year. The extract does not identify people or families, so
    standard errors from it cannot be clustered, and are too small for substantive use.

    Examples
    --------
    >>> import contbal as cb
    >>> cb.datasets.load_rand().shape
    (20190, 10)
    """
    from statsmodels.datasets import randhie

    return randhie.load_pandas().data
