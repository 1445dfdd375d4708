"""Imports point one way."""

import ast
from pathlib import Path

import jaxprecode as jp

LAYERS = [
    "errors progress text",
    "_jax",
    "model",
    "sums nr projections",
    "asymptotic exact receivers",
    "designs link",
    "adaptation learning",
    "studies",
    "reports",
    "io",
    "plots",
    "cli",
    "__init__ __main__",
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def test_no_import_points_upwards_even_inside_a_function():
    package, upwards = Path(jp.__file__).parent, []
    for path in package.rglob("*.py"):
        own = HEIGHTS[path.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_ours = isinstance(node, ast.ImportFrom) and node.module.startswith("jaxprecode.")
            if is_ours and HEIGHTS[node.module.split(".")[1]] > own:
                upwards.append((path.name, node.module))
    assert upwards == []
