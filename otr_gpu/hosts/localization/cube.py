"""One localized orbital in the Gaussian cube format."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.tools import cubegen

from otr_gpu.device.arrays import HostArray

_POINTS = 50  # along each edge
_HALF_WIDTH = 3.5  # in spreads
_BLOCK = 5000


def cube_text(mol: Any, orbital: HostArray, centre: HostArray, spread: float, title: str) -> str:
    """The box follows the orbital, so a core is resolved and a large molecule costs no more."""
    half = np.full(3, _HALF_WIDTH * spread)
    cube = cubegen.Cube(mol, _POINTS, _POINTS, _POINTS, origin=centre - half, extent=2 * half)
    blocks = np.array_split(cube.get_coords(), _POINTS**3 // _BLOCK)
    values = np.concatenate([mol.eval_gto("GTOval", block) @ orbital for block in blocks])
    with tempfile.TemporaryDirectory() as folder:  # PySCF writes only to a named file
        path = Path(folder) / "orbital.cube"
        cube.write(values.reshape((_POINTS,) * 3), path, title)
        return path.read_text()
