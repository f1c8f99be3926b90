"""Sphinx's settings. `make docs` builds the site in build/docs."""

import sys
from pathlib import Path

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS.parent))

from tools.reference import write_reference  # noqa: E402

project = html_title = "ihqsp"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx_gallery.gen_gallery"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors, default_role = 3, "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "abort_on_example_error": True,
    "download_all_examples": False,
}

write_reference(DOCS / "reference")
