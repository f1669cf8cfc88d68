from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

project = "pyomo-chance"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
myst_heading_anchors = 3
# The tests compare each block of this kind with what its page prints.
lexers["output"] = TextLexer()
