"""The models that the tests and benchmarks fit to the reference data."""

import os
from pathlib import Path

import pandas as pd

import contbal as cb


def lottery():
    return cb.wade("earn ~ prize | .", cb.datasets.load_lottery())


def sipp401k():
    formula = "net_tfa ~ e401 | age + inc + educ + fsize + marr + twoearn + db + pira + hown"
    return cb.wade(formula, pd.read_csv(Path(os.environ["CONTBAL_DATA"], "sipp401k.csv")))


def rand():
    formula = "mdvis ~ lncoins | idp + physlm + disea + hlthg + hlthf + hlthp"
    return cb.wade(formula, cb.datasets.load_rand())


def nhefs():
    formula = """wt82_71 ~ smkintensity82_71 | sex + race + age + education + smokeintensity
        + smokeyrs + exercise + active + wt71"""
    return cb.wade(formula, pd.read_stata(Path(os.environ["CONTBAL_DATA"], "nhefs.dta")))


def nmes(weights=None):
    formula = """TOTALEXP ~ packyears | AGESMOKE + LASTAGE + MALE + C(RACE3) + C(beltuse)
        + C(educate) + C(marital) + C(POVSTALB)"""
    data = pd.read_csv(Path(os.environ["CONTBAL_DATA"], "nmes.csv"))
    return cb.wade(formula, data, weights=weights)


def nmes_weighted():
    return nmes("HSQACCWT")


def jobcorps():
    data = pd.read_csv(Path(os.environ["CONTBAL_DATA"], "jobcorps.csv"), index_col=0)
    return cb.wade("y ~ d | .", data)


def models():
    makers = lottery, sipp401k, rand, nhefs, nmes, nmes_weighted, jobcorps
    return {make.__name__: make() for make in makers}
