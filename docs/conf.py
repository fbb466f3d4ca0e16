"""The manual as a site that needs no network, to build or to read.

`make docs` builds it from copies of docs/ and examples/, since Sphinx and the examples write beside their sources.
"""

from docutils import nodes
from latex2mathml.converter import convert

import geosph

project, author, release = "geosph", "The geosph developers", geosph.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "sphinx_gallery.gen_gallery"]
html_theme, html_title, html_show_copyright = "furo", "geosph", False
html_math_renderer = "mathml"
default_role = "literal"
templates_path = exclude_patterns = ["templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The docstrings give the types in words, and a class's page has all its members.
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseException", "special-members": "__call__"}
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "examples",
    # The others need a file, a cluster, or minutes.
    "filename_pattern": r"^(?!.*(land_warming|bulletin|series_on_a_cluster|reproduce_paper))",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "notebook_extensions": set(),
}


def _write_mathml(display):
    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    # Browsers draw MathML themselves, whereas MathJax would be fetched from the web.
    app.add_html_math_renderer("mathml", _write_mathml("inline"), _write_mathml("block"))
