"""Imports point down the layers, and only the hosts know a chemistry package."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "otr_gpu"
LAYERS = [
    "cli",
    "compat",
    "hosts",
    "scf",
    "symmetrization",
    "localization",
    "orbitals",
    "solver",
    "device",
]
CHEMISTRY = {"pyscf", "gpu4pyscf", "psi4"}


def imports_of(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_layer(layer):
    modules = list(imports_of(layer))
    ours = {module[1] for module in modules if module[0] == "otr_gpu" and module[1:]}
    assert ours <= set(LAYERS[LAYERS.index(layer) :])
    assert layer == "hosts" or not {module[0] for module in modules} & CHEMISTRY
