"""What a table or a plot prints for a name: the user's label, or else a readable form of it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from contbal.exceptions import OptionError
from contbal.formula.sample import Sample

Labels = Mapping[str, str] | None
Rows = TypeVar("Rows", pd.DataFrame, pd.Series)

# A level may hold brackets and colons of its own, as "(20, 30]" and "9:30" do.
_LEVEL = re.compile(r"(?P<term>C\(.*?\)(?=\[)|.+?(?=\[T\.)|.+?)\[(?P<coded>T\.)?(?P<level>.*)\]")
_PRODUCT = re.compile(r"(?<=\]):(?! )|(?<! ):(?=C\(|\w+\[T\.)")
_CATEGORIES = re.compile(r"C\((?:([^(),]+)(?:, .*)?|(.*))\)")
_QUOTED = re.compile(r"(?<!\w)'([^']+)'(?!\w)")


def read_labels(labels: Labels) -> Mapping[str, str]:
    """Return the `labels` option as a mapping."""
    if labels is not None and not isinstance(labels, Mapping):
        raise OptionError(
            f"`labels` must be a dict, not a {type(labels).__name__}. Give what to print for each "
            "name, as in {'earn': 'Earnings'}."
        )
    return labels or {}


def relabel(name: str, labels: Labels = None, *, tidy: bool = True) -> str:
    """Return a name's label. That of a categorical variable serves for each of its levels.

    With `tidy`, a dummy without a label loses its formula syntax too.

    Examples
    --------
    >>> relabel("C(marital)[T.5]"), relabel("C(marital)[T.5]:age", {"marital": "Status"})
    ('marital: 5', 'Status: 5 × age')
    """
    labels = read_labels(labels)
    if name in labels:
        return str(labels[name])
    if tidy and len(parts := _PRODUCT.split(name)) > 1:
        return " × ".join(relabel(part, labels) for part in parts)
    if found := _LEVEL.fullmatch(name):
        term = found["term"]
        inner = _CATEGORIES.fullmatch(term)
        variable = inner[1] or inner[2] if inner else term
        label = labels.get(term, labels.get(variable) if tidy else None)
        if label is not None or (tidy and (inner or found["coded"])):
            return f"{variable if label is None else label}: {found['level']}"
    # The name of a contrast, or of a contrast within a group.
    for joint in (": ", " - ") if tidy and labels else ():
        if joint in name:
            return joint.join(relabel(part, labels) for part in name.split(joint))
    return name


def relabel_effect(name: str, labels: Labels) -> str:
    """Return the label of a fixed effect, which may be a combination such as "state:year"."""
    labels = read_labels(labels)
    return str(labels.get(name, " × ".join(str(labels.get(of, of)) for of in name.split(":"))))


def relabel_rows(table: Rows, labels: Labels) -> Rows:
    """Return a table with its rows' names relabelled."""
    return table.rename(index=lambda name: relabel(str(name), labels))


def relabel_sample(sample: Sample, labels: Labels) -> Sample:
    """Return the sample under the names that are to be printed."""
    labels = read_labels(labels)
    names = ("outcome_name", "treatment_name", "weights_name", "cluster_name", "crossed_name")
    renamed: dict = {key: str(labels[n]) for key in names if (n := getattr(sample, key)) in labels}
    renamed["effect_names"] = tuple(relabel_effect(name, labels) for name in sample.effect_names)
    return replace(sample, arms=tuple(relabel(arm, labels) for arm in sample.arms), **renamed)


def relabel_note(note: str, labels: Labels) -> str:
    """Return a sentence with the names that it quotes relabelled."""
    return _QUOTED.sub(lambda quoted: f"'{relabel(quoted[1], labels)}'", note)
