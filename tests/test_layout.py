"""What import-linter does not hold."""

import re
from pathlib import Path

import grimp

import rdmc_jax as rd


def test_folders_are_entered_only_through_their_exports():
    graph = grimp.build_graph("rdmc_jax", cache_dir=None)
    intrusions = [
        (importer, imported)
        for importer in graph.modules
        for imported in graph.find_modules_directly_imported_by(importer)
        if not f"{importer}.".startswith(imported.rpartition(".")[0] + ".")
        and not graph.find_children(imported)  # A folder's own name gives only its exports.
    ]
    assert intrusions == []


def test_few_lines_go_untyped():
    files = Path(rd.__file__).parent.rglob("*.py")
    lines = [line for path in files for line in path.read_text().splitlines()]
    assert sum(bool(re.search(r"\bAny\b", line)) for line in lines) < 0.025 * len(lines)
