"""The manual's site: `make docs` builds it, and runs the gallery."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
# A library of the theme would otherwise print all that Dask and the jobs log.
handler = logging.StreamHandler()
handler.setLevel(logging.WARNING)
logging.basicConfig(handlers=[handler])

project = "dask-ot"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery", "commands"]
exclude_patterns = ["examples"]
default_role = "literal"
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "exclude-members": "from_arrays, shares_bins, step"}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["jax"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "within_subsection_order": "FileNameSortKey",
    "backreferences_dir": "gallery/uses",
    "doc_module": (),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "capture_repr": (),
    "image_srcset": ["2x"],
}

html_theme = "furo"
html_title = "dask-ot"
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
