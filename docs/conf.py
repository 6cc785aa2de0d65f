import sys
from pathlib import Path

from panelgroups import __version__
from panelgroups.core.capabilities import manual_page
from panelgroups.numerics import jit
from panelgroups.tools.needs import manual_grid

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))

from benchmark_pages import write_all  # noqa: E402

(HERE / "_generated").mkdir(exist_ok=True)
(HERE / "_generated" / "limits.txt").write_text(manual_page(), "utf-8")
(HERE / "_generated" / "grid.txt").write_text(manual_grid(), "utf-8")
write_all(HERE / "figures", HERE / "_generated")
jit.CompileNotice.shown = True  # the notice is no part of an example's output

project = "panelgroups"
release = __version__
author = "The panelgroups developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "examples_as_built",
    "sphinx_gallery.gen_gallery",
    "matplotlib.sphinxext.plot_directive",
]
exclude_patterns = ["_build"]
default_role = "literal"
smartquotes_action = "D"  # dashes only: quoted calls in links and tables must survive being copied
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "LikelihoodModelResults,Results,Model,object,BaseException,ValueError",
}
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # an attribute's name is shared by several classes
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "analyses",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"demo\.py$",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,  # the package may have changed although the script has not
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "min_reported_time": 60,
}
plot_formats = ["png"]
plot_html_show_source_link = plot_html_show_formats = False
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["output.css"]
html_title = "panelgroups"
html_show_copyright = False
