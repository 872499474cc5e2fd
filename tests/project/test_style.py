"""One statement for each thought."""

import ast

from commands import ROOT

NODES = [(path, node) for path in (ROOT / "ipi_petsc").rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]


def test_no_line_makes_three_assignments():
    def is_list_of_values(node):
        return isinstance(node, ast.Tuple) and not any(isinstance(item, ast.Starred) for item in node.elts)

    assignments = [(path, node) for path, node in NODES if isinstance(node, ast.Assign)]
    packed = [
        f"{path}:{node.lineno}"
        for path, node in assignments
        if is_list_of_values(node.targets[0]) and is_list_of_values(node.value) and len(node.value.elts) > 2
    ]
    assert packed == []


def test_no_loop_stands_for_an_if():
    loops = [(path, node) for path, node in NODES if isinstance(node, ast.For)]
    assert [f"{path}:{node.lineno}" for path, node in loops if ast.unparse(node.iter).endswith("[:1]")] == []
