"""Imports run one way, and the algorithms know no backend."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def imports(folder, pattern="*.py"):
    for path in (ROOT / folder).glob(pattern):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = "." * node.level + (node.module or "")
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


def matching(pairs, pattern):
    return [(file, name) for file, name in pairs if re.search(pattern, name)]


def test_solvers_know_nothing_of_model_reduction():
    assert matching(imports("solvers"), r"^largegap|^\.\.") == []


def test_the_core_knows_nothing_of_problems_or_the_command_line():
    core = [pair for folder in ("", "/dense", "/files") for pair in imports(f"largegap{folder}")]
    assert [
        pair for pair in matching(core, r"problems|\.cli|bench") if not pair[0].startswith("__")
    ] == []


def test_the_algorithms_name_no_backend_and_import_no_factorization():
    backends = "superlu|umfpack|pardiso|mumps|amg|splu|spsolve|factorized|metis"
    assert matching(imports("largegap"), f"(?i){backends}") == []
    for path in (ROOT / "largegap").glob("*.py"):
        assert not re.search(f"[\"']({backends})[\"']", path.read_text("utf-8")), path.name


def test_dense_code_meets_no_sparse_matrix():
    assert matching(imports("largegap/dense"), "(?i)sparse|full_model|system") == []
