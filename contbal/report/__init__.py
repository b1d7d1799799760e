"""Summaries and tables from plain values, drawn as text, HTML, LaTeX, Markdown or CSV; plots."""
