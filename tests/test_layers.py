"""Each layer imports only from those before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import sklearn_eiv

LAYERS = [
    "_kernels",
    "_errors",
    "_model",
    "_latent",
    "_inference",
    "_estimation",
    "_goodness_of_fit",
    "_input",
    "_diagnostics",
    "_results",
    "_estimators",
    "_plots",
]
ROOT = Path(sklearn_eiv.__file__).parent


def imports_of(layer):
    for path in (ROOT / layer).rglob("*.py"):
        package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield resolve_name("." * node.level + (node.module or ""), package).split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = {*LAYERS[LAYERS.index(layer) + 1 :], "pandas", "matplotlib", "dask"}
    if layer in LAYERS[: LAYERS.index("_goodness_of_fit")]:
        forbidden.add("sklearn")
    assert not [name for name in imports_of(layer) if forbidden.intersection(name[:2])]
