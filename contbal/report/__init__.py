"""One table model, drawn as text, HTML, LaTeX, Markdown or CSV."""

from contbal.report.model import Summary
from contbal.report.numbers import (
    STAR_LEVELS,
    format_count,
    format_estimate,
    format_estimates,
    format_fixed,
    format_interval,
    format_level,
    format_number,
    format_numbers,
    format_percent,
    format_pvalue,
    star_legend,
    stars,
)
from contbal.report.panel import Panel
from contbal.report.side_by_side import Table, table

__all__ = [
    "STAR_LEVELS",
    "Panel",
    "Summary",
    "Table",
    "format_count",
    "format_estimate",
    "format_estimates",
    "format_fixed",
    "format_interval",
    "format_level",
    "format_number",
    "format_numbers",
    "format_percent",
    "format_pvalue",
    "star_legend",
    "stars",
    "table",
]
