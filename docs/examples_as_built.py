"""The directive ``example``: code that runs as the manual is built, above what it prints and draws.

A page's examples share their names. Lines that start with ``assert`` check the page's prose, and
are not shown. The package's own warnings are shown, and any other fails the build.
"""

import contextlib
import io
import os
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib
from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from panelgroups import PanelGroupsWarning

matplotlib.use("Agg")


def run(code: str, names: dict, page: str) -> str:
    """What the code prints, after the warnings that are not in there."""
    printed = io.StringIO()
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.callback(os.chdir, os.getcwd())
        os.chdir(folder)
        stack.enter_context(contextlib.redirect_stdout(printed))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", PanelGroupsWarning)
        exec(compile(code, page, "exec"), names)
    text = printed.getvalue().rstrip()
    ours = {
        str(w.message): w.category for w in caught if issubclass(w.category, PanelGroupsWarning)
    }
    unsaid = [
        textwrap.fill(f"{kind.__name__}: {message}", 78, subsequent_indent="  ")
        for message, kind in ours.items()
        if message not in " ".join(text.split())
    ]
    return "\n".join([*unsaid, text]).strip("\n")


class Example(SphinxDirective):
    has_content = True
    option_spec = {"alt": str}  # noqa: RUF012

    def run(self) -> list[nodes.Node]:
        from matplotlib import pyplot

        page = self.env.docname
        pyplot.close("all")
        printed = run("\n".join(self.content), self.env.temp_data.setdefault("names", {}), page)
        shown = "\n".join(line for line in self.content if not line.startswith("assert ")).strip()
        found: list[nodes.Node] = [nodes.literal_block(shown, shown, language="python")]
        if printed:
            found.append(
                nodes.literal_block(printed, printed, language="text", classes=["printed"])
            )
        for number in pyplot.get_fignums():
            name = f"_generated/{page.replace('/', '-')}-{self.env.new_serialno('picture')}.png"
            pyplot.figure(number).savefig(Path(self.env.srcdir) / name, dpi=100)
            found.append(nodes.image(uri=f"/{name}", alt=self.options["alt"]))
        return found


def setup(app) -> dict:
    app.add_directive("example", Example)
    return {"parallel_read_safe": True}
