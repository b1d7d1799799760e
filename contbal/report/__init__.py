"""One table model, drawn as text, HTML, LaTeX, Markdown or CSV."""

from contbal.report.model import Summary
from contbal.report.numbers import (
    STAR_LEVELS,
    format_count,
    format_estimate,
    format_interval,
    format_number,
    format_numbers,
    format_percent,
    format_pvalue,
    star_legend,
    stars,
)
from contbal.report.panel import Panel

__all__ = [
    "STAR_LEVELS",
    "Panel",
    "Summary",
    "format_count",
    "format_estimate",
    "format_interval",
    "format_number",
    "format_numbers",
    "format_percent",
    "format_pvalue",
    "star_legend",
    "stars",
]
