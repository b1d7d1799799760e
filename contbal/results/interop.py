"""What other packages' table makers read from a result.

statsmodels' `summary_col` needs only the usual attributes; `maketables` has a plug-in protocol.
"""

from typing import Any

import pandas as pd


class TableHooks:
    """Lets a result go into `maketables.ETable` and statsmodels' `summary_col` as it is."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        columns = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        for level, alpha in ((95, 0.05), (90, 0.1)):
            bounds = self.conf_int(alpha)
            columns |= {f"ci{level}l": bounds[0], f"ci{level}u": bounds[1]}
        return pd.DataFrame(columns).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.model.endog_names

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, str | None]:
        return {"vcov_type": self.cov_type, "clustervar": self._sample.cluster_name}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self: Any, key: str) -> object:
        known = {"N": self.nobs, "n_clusters": self._sample.n_clusters, "estimand": self._label}
        return known.get(key)
