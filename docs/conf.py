"""The site. Its source is the repository, so that links which work in the files work in it too."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import maxent_ppl

project = html_title = "maxent-ppl"
release = maxent_ppl.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**.md", "models/README.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

nb_execution_mode = "off"  # the tests run the notebooks
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_default_options = {"inherited-members": "BaseException, Distribution, Sequence, tuple"}
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_math_renderer = "mathml"  # MathJax would need the network
html_theme = "furo"
html_extra_path = ["top"]
html_show_copyright = html_copy_source = False


def _with_sidebar(app: Any, name: str, source: list[str]) -> None:
    """The index is a plain list of links, from which the sidebar is made."""
    if name == "README":
        source[0] = "---\norphan: true\n---\n" + source[0]
    if name == root_doc:
        for section in source[0].split("\n## ")[1:]:
            entries = [
                f"{text} <{path}>" for text, path in re.findall(r"\[(.*?)\]\((.*?)\)", section)
            ]
            caption = section.partition("\n")[0]
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *entries])
            source[0] += "\n```\n"


def _as_mathml(writer: Any, node: Any) -> None:
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("source-read", _with_sidebar)
