"""Makes the sidebar from the front page: a heading is a group, and the items of its list are the group's pages."""

import re

from sphinx.application import Sphinx

_LISTED_PAGE = re.compile(r"^- \[([^\]]+)\]\(([\w/-]+)\.md\)", re.MULTILINE)


def _toctree(section: str) -> str:
    entries = [f"{title} <{page}>" for title, page in _LISTED_PAGE.findall(section)]
    caption = section.partition("\n")[0]
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```", ""]) * bool(entries)


def _add_toctrees(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        source[0] += "".join(map(_toctree, re.split(r"^#+ ", source[0], flags=re.MULTILINE)))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_toctrees)
