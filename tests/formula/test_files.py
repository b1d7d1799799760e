"""Files saved as people save them and read as a newcomer would: the same answer, or the cause."""

import io

import pandas as pd
import pytest

import contbal as cb
from tests.formula.common import make_data

FORMULA = "y ~ d | âge + income + region"
DATA = make_data(60).rename(columns={"age": "âge"}).replace({"east": "Zürich"})
CSV = DATA.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


def estimate(data):
    return cb.wade(FORMULA, data).fit(learner="linear", repeats=1, n_jobs=1).params.iloc[0]


def csv(text, saved_as="utf-8", **options):
    return lambda: pd.read_csv(io.BytesIO(text.encode(saved_as)), **options)


def excel(frame, **options):
    def save_and_read():
        frame.to_excel(file := io.BytesIO(), index=False, **options)
        return pd.read_excel(file)

    return save_and_read


def stata(frame):
    def save_and_read():
        frame.to_stata(file := io.BytesIO(), write_index=False, version=118)
        return pd.read_stata(io.BytesIO(file.getvalue()))

    return save_and_read


EUROPEAN = DATA.to_csv(index=False, sep=";", decimal=",")
GROUPED = DATA.assign(income=DATA.income.map("{:,}".format))
SAME = {
    "byte-order mark": csv(CSV, "utf-8-sig"),
    "Windows line ends": csv(CSV.replace("\n", "\r\n")),
    "spaces after commas": csv(CSV.replace(",", ", ")),
    "empty rows": csv(CSV + ",,,,,\n" * 40),
    "a separator ends every line": csv(CSV.replace("\n", ",\n")),
    "saved with its index": csv(DATA.to_csv()),
    "semicolons, read as advised": csv(EUROPEAN, sep=";", decimal=","),
    "Windows code page, read as such": csv(CSV, "cp1252", encoding="cp1252"),
    "xlsx": excel(DATA),
    "xlsx with numbers as text": excel(DATA.astype(str)),
    "xlsx with padded headers": excel(DATA.add_suffix(" ")),
    "Stata": stata(DATA.astype({"âge": "int8", "d": "float32", "region": "category"})),
}
REFUSED = {
    "semicolons": (csv(EUROPEAN), "sep=';'.*decimal=','"),
    "decimal commas": (csv(EUROPEAN, sep=";"), "'y' holds numbers stored as text.*decimal=','"),
    "tabs": (csv(CSV.replace(",", "\t")), r"sep='\\t'"),
    "Excel's sep line": (csv("sep=;\n" + CSV.replace(",", ";")), "skiprows=1"),
    "title": (csv("Survey of 2020,,,,,\n" + CSV), "skiprows"),
    "title without separators": (csv("Survey of 2020\n" + CSV), "skiprows"),
    "UTF-8 read as Latin-1": (csv(CSV, "utf-8-sig", encoding="latin-1"), "encoding='utf-8'"),
    "UTF-16 read as Latin-1": (csv(CSV, "utf-16", encoding="latin-1"), "encoding='utf-16'"),
    "thousands": (csv(GROUPED.to_csv(index=False)), "'income'.*thousands=','"),
    "Stata's dots": (csv(CSV + ".,1,1,1,1,north\n"), r"na_values=\['\.'\]"),
    "repeated header": (csv(CSV + CSV), "'y' holds numbers stored as text: 1 row.*such as 'y'"),
    "xlsx with a title": (excel(DATA, startrow=2), "skiprows"),
    "xlsx with thousands as text": (excel(GROUPED), "'income'.*thousands=','"),
}


@pytest.mark.parametrize("kind", SAME)
def test_a_file_that_pandas_reads_well_gives_the_same_estimate(kind):
    assert estimate(SAME[kind]()) == pytest.approx(estimate(DATA), rel=1e-9)


@pytest.mark.parametrize("kind", REFUSED)
def test_a_file_that_pandas_misreads_is_refused_with_the_cause(kind):
    read_file, message = REFUSED[kind]
    with pytest.raises(cb.ContbalError, match=message):
        estimate(read_file())


def test_columns_shifted_by_a_trailing_separator_are_noticed():
    shifted = csv(HEADER + "\n" + BODY.replace("\n", ",\n"))()
    with pytest.warns(cb.DataWarning, match="index_col=False"):
        cb.wade("y ~ d | âge", shifted)
