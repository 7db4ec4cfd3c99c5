"""Imports point down the layers and form no circle; only two layers know a chemistry package."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# The members of one layer are independent of each other.
LAYERS = [
    {"cli", "ase", "compat"},
    {"readers"},
    {"jobs"},
    {"hosts"},
    {"surrogate"},
    {"scf", "casscf", "symmetrization"},
    {"localization"},
    {"orbitals"},
    {"solver"},
    {"device"},
]
CHEMISTRY = {"pyscf", "gpu4pyscf", "psi4"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "otr_gpu").rglob("*.py")
}


def imports_of(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in members)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_every_package_has_a_layer():
    assert {name.split(".")[1] for name in MODULES if "." in name} == set().union(*LAYERS)


@pytest.mark.parametrize("package", sorted(set().union(*LAYERS)))
def test_imports_point_down(package):
    members = [name for name in MODULES if name.split(".")[1:2] == [package]]
    imported = [name.split(".") for member in members for name in imports_of(member)]
    depth = next(depth for depth, layer in enumerate(LAYERS) if package in layer)
    ours = {name[1] for name in imported if name[0] == "otr_gpu" and name[1:]}
    assert ours <= {package}.union(*LAYERS[depth + 1 :])
    assert package in ("hosts", "jobs") or not {name[0] for name in imported} & CHEMISTRY


def test_no_modules_import_each_other():
    graph = {name: set(imports_of(name)) & MODULES.keys() for name in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)
