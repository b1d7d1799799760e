"""An estimand is its record: nothing else depends on its name."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import contbal as cb
from contbal.estimands import ARM_ESTIMANDS, ESTIMANDS, TWO_ARM_ESTIMANDS
from tests.saved.make import survey
from tests.tables import assert_same, everything

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")

CASES = [
    (entry, treatment, records, name)
    for entry, treatment, records in [
        (cb.wade, "dose", ESTIMANDS),
        (cb.overlap, "male", TWO_ARM_ESTIMANDS),
        (cb.overlap, "arm", ARM_ESTIMANDS),
    ]
    for name in records
]


def shown(fit, path):
    """Return every table and the lines of every plot, with the estimand's name taken out."""
    found = everything(fit)
    found["by"], found["project"] = fit.by("region").summary(), fit.project("age").summary()
    found["benchmark"] = fit.sensitivity(benchmark="age").summary()
    found["table"] = cb.table([fit], target_population=True)
    fit.save(path)
    found["loaded"] = cb.load(path).summary()
    for name in dir(fit):
        if name.startswith("plot"):
            lines = getattr(fit, name)(ax=Figure().subplots()).lines
            found[name] = [np.asarray(line.get_xydata()).tolist() for line in lines]
    if "efficiency" in found:
        found["efficiency"] = found["efficiency"].reset_index(drop=True)
    del found["estimand"]
    texts = {name: str(of) for name, of in found.items() if not hasattr(of, "iloc")}
    return found | {name: text.replace(f'"{fit.estimand}"', "") for name, text in texts.items()}


@pytest.mark.parametrize(
    ("entry", "treatment", "records", "name"), CASES, ids=[f"{case[1]}-{case[3]}" for case in CASES]
)
def test_a_copy_under_a_new_name_gives_the_same_from_every_method(
    entry, treatment, records, name, monkeypatch, tmp_path
):
    twin = name[::-1]
    monkeypatch.setitem(records, twin, records[name])
    model = entry(
        f"earn ~ {treatment} | age + region", survey(), weights="weight", cluster="village"
    )
    fits = (model.fit(of, repeats=1, folds=2, n_jobs=1) for of in (name, twin))
    original, copy = (shown(fit, tmp_path / "fit.contbal") for fit in fits)
    assert len(original) > 30
    assert_same(original, copy)
