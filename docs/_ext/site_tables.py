"""Marks a table's sentences and figures, which CSS cannot tell apart, so that site.css can give each its room."""

from docutils import nodes
from sphinx.application import Sphinx

_SENTENCE_CHARACTERS = 40


def _mark_cells(app: Sphinx, tree: nodes.document) -> None:
    for cell in tree.findall(nodes.entry):
        text = cell.astext()
        if len(text) > _SENTENCE_CHARACTERS:
            cell["classes"].append("sentence")
        elif text.lstrip("-−")[:1].isdigit() and len(text.split()) <= 3:
            cell["classes"].append("figure")


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _mark_cells)
