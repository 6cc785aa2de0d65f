from pathlib import Path

from panelgroups import __version__
from panelgroups.capabilities import manual_page

(Path(__file__).parent / "_limits.txt").write_text(manual_page(), "utf-8")

project = "panelgroups"
release = __version__
author = "The panelgroups developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "LikelihoodModelResults,Results,Model,object,BaseException,ValueError",
}
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # an attribute's name is shared by several classes
html_theme_options = {"page_width": "1100px"}
html_show_copyright = False
