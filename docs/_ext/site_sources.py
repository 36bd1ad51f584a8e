"""Gives each source file or folder that a page links to a page of its own, as a git host does."""

import html
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

ROOT = Path(__file__).resolve().parents[2]
_POINTER = re.compile(r"See \[[^\]]+\]\((\.\./\w+\.md)\)\.")
# Any other file is offered as it is.
_LANGUAGES = {".py": "python", ".toml": "toml", ".md": "markdown", ".cff": "yaml", ".txt": "text", "": "sh"}


def _page_of(path: Path) -> str:
    return f"source/{path.relative_to(ROOT).as_posix()}"


def _is_shown(path: Path) -> bool:
    return path.is_dir() or path.suffix in _LANGUAGES


def _linked(app: Sphinx) -> set[Path]:
    """Kept with the environment, so that it lasts through a build that reads only the changed pages."""
    return vars(app.env).setdefault("linked_sources", set())


def _include_pointed(app: Sphinx, page: str, source: list[str]) -> None:
    """A page that only points to a Markdown file at the top of the repository becomes that file."""
    if pointer := _POINTER.fullmatch(source[0].strip()):
        source[0] = f"```{{include}} {pointer[1]}\n:relative-docs: docs/\n```\n"


def _target(app: Sphinx, link: nodes.Element) -> Path | None:
    """The file or folder that MyST's link names, unless that is a page or a heading."""
    if link.get("reftype") != "myst" or not (target := link["reftarget"].partition("#")[0]):
        return None
    if link.get("refdomain") == "doc":
        return None if target in app.env.found_docs else (app.srcdir / f"{target}.md").resolve()
    return (app.env.doc2path(app.env.docname).parent / target).resolve()


def _redirect_links(app: Sphinx, tree: nodes.document) -> None:
    for link in [*tree.findall(addnodes.download_reference), *tree.findall(addnodes.pending_xref)]:
        path = _target(app, link)
        if path is not None and path.exists() and ROOT in path.parents and _is_shown(path):
            _linked(app).add(path)
            address = app.builder.get_relative_uri(app.env.docname, _page_of(path))
            link.replace_self(nodes.reference("", "", *link.children, refuri=address, internal=True))


def _children(folder: Path) -> list[Path]:
    left_by_tools = ("__pycache__", "build", ".egg-info")
    return sorted(
        one for one in folder.iterdir() if not one.name.startswith(".") and not one.name.endswith(left_by_tools)
    )


def _listing(app: Sphinx, folder: Path) -> str:
    items = []
    for path in _children(folder):
        address = f"{folder.name}/{path.name}{'.html' * _is_shown(path)}"
        items.append(f'<li><a href="{html.escape(address)}">{html.escape(path.name)}{"/" * path.is_dir()}</a></li>')
    return f'<ul class="listing">{"".join(items)}</ul>'


def _with_contents(path: Path) -> Iterator[Path]:
    yield path
    for child in _children(path) if path.is_dir() else ():
        yield from _with_contents(child)


def _pages(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    for path in sorted({one for linked in _linked(app) for one in _with_contents(linked)}):
        if not _is_shown(path):
            copy = app.outdir / _page_of(path)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
            continue
        if path.is_dir():
            body = _listing(app, path)
        else:
            code = app.builder.highlighter.highlight_block(path.read_text(encoding="utf-8"), _LANGUAGES[path.suffix])
            body = f'<div class="highlight-source notranslate">{code}</div>'
        title = html.escape(path.relative_to(ROOT).as_posix())
        yield _page_of(path), {"title": title, "body": f'<h1 class="path">{title}</h1>{body}'}, "page.html"


def setup(app: Sphinx) -> None:
    app.connect("source-read", _include_pointed)
    # Before Sphinx collects the downloads.
    app.connect("doctree-read", _redirect_links, priority=400)
    app.connect("html-collect-pages", _pages)
