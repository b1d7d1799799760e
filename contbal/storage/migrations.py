"""Bring the manifest of an earlier format up to the next one."""

from collections.abc import Callable
from typing import Any


def _from_version_1(manifest: dict[str, Any]) -> None:
    """Add the new keys, all empty, and say which family each estimand is of."""
    manifest["sample"] |= dict.fromkeys(("crossed_clusters", "crossed_name", "effects"))
    manifest["sample"] |= {"cautions": [], "effect_names": []}
    result = manifest["result"]
    for fit in result["fits"].values() if result["kind"] == "comparison" else [result]:
        if fit["kind"] in ("wade", "overlap"):
            by_arm = "outcome_mean" not in fit["settings"]["learners"]
            family = "dose" if fit["kind"] == "wade" else "by arm" if by_arm else "two arms"
            fit.update(kind="cross_fit", family=family, cautions=[], jackknife=False)
            fit["second_stage"] = fit["confounding_left"] = fit["isolated"] = None
            for split in fit["splits"]:
                split["widening"] = 1.0
                split["inflation"] = dict.fromkeys(("treatment", "outcome", "response"), 1.0)


# By the version that it reads.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], None]] = {1: _from_version_1}
