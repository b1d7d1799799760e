"""Build the site with: sphinx-build -W --keep-going docs docs/_build. It needs no network."""

import re

import contbal

project = "contbal"
release = contbal.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    # Copies MathJax and its fonts into the site, so that readers need no network either.
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
# Option values such as "general" are typed with straight quotes.
smartquotes_action = "De"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

plot_formats = [("png", 150)]
plot_html_show_formats = False
plot_html_show_source_link = False

html_theme = "furo"
html_title = f"contbal {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]

# Users are handed instances of all other classes, whose constructors are private.
_BUILT_BY_USERS = (contbal.WADE, contbal.GPS, contbal.Overlap, contbal.simulate.Design)


def _public_signature(app, what, name, obj, options, signature, returns):
    if what == "exception":
        return None
    if what == "class" and obj not in _BUILT_BY_USERS:
        return "", None
    # This argument is there only to give a good error.
    return signature and re.sub(r", \*\*misspelt", "", signature), returns


def setup(app):
    """Keep what is private out of the signatures."""
    app.connect("autodoc-process-signature", _public_signature)
