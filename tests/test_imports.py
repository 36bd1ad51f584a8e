"""Imports run one way, and families do not import each other."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A package may import those before it.
FOLDERS = {"eh_envs": ROOT, "eh_baselines": ROOT / "baselines", "eh_agents": ROOT / "agents"}
FAMILIES = {"single_node", "random_access", "sync_access", "scheduling"}


def imports_of(source, package):
    """Every dotted name that this source imports, at any depth."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def project_imports(package):
    """Pairs of a module of this package and what it imports of the project, each split at the dots."""
    pairs = []
    for path in (FOLDERS[package] / package).rglob("*.py"):
        module = path.relative_to(FOLDERS[package]).with_suffix("").parts
        names = imports_of(path.read_text(encoding="utf-8"), ".".join(module[:-1]))
        pairs += [(module, name.split(".")) for name in names if name.partition(".")[0] in FOLDERS]
    return pairs


def test_the_scan_finds_every_form_of_import():
    source = "import a.b\nfrom c import d\ndef f():\n    from ..e import g\n    from . import h"
    assert set(imports_of(source, "p.q")) == {"a.b", "c.d", "p.e.g", "p.q.h"}


@pytest.mark.parametrize("package", ["eh_envs", "eh_baselines"])
def test_imports_run_one_way(package):
    order, pairs = list(FOLDERS), project_imports(package)
    assert pairs
    assert [(module, name) for module, name in pairs if order.index(name[0]) > order.index(package)] == []


@pytest.mark.parametrize("package", FOLDERS)
def test_families_do_not_import_each_other(package):
    crossings = [
        (module, name)
        for module, name in project_imports(package)
        if FAMILIES & set(module) and FAMILIES & set(name) - set(module)
    ]
    assert crossings == []
