"""Cells so small that an exact build takes a few hundredths of a second."""

import warnings
from dataclasses import replace

import numpy as np
from pyscf.pbc import dft, gto, scf

from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.parts import starter_of
from otr_gpu.hosts.mean_field.periodic.planning import CellPlanner
from otr_gpu.solver.options import Options
from otr_gpu.surrogate.periodic.choice import designs_for
from tests.molecules import random_direction

SMOOTH = [[0, [1.1, 1.0]], [0, [0.4, 1.0]]]
WITH_P = [[0, [0.6, 1.0]], [1, [0.6, 1.0]]]
SKEWED = [[2.6, 0.1, 0], [0.2, 2.5, 0], [0, 0.1, 2.7]]
PAIR = "H 0.1 0.2 0.15; H 0.9 0.4 0.3"


def cell_of(atom=PAIR, a=SKEWED, basis=SMOOTH, **settings):
    defaults = {"pseudo": "gth-pade", "mesh": [11] * 3, "precision": 1e-7, "verbose": 0}
    with warnings.catch_warnings():  # of an odd number of electrons in one cell
        warnings.simplefilter("ignore")
        return gto.M(atom=atom, a=a, basis=basis, **(defaults | settings))


def chain(distance=2.1, **settings):
    """Its restricted orbitals are unstable towards an antiferromagnet."""
    lattice = np.diag([2 * distance, 2.8, 2.8])
    return cell_of(
        f"H {-distance / 2} 0 0; H {distance / 2} 0 0",
        lattice,
        **{"mesh": [17, 11, 11], **settings},
    )


def mean_field(method, xc=None, cell=None, kmesh=(3, 1, 1), **symmetry):
    cell = cell or cell_of()
    points = [cell.make_kpts(kmesh, **symmetry)] if method.startswith("K") else []
    mf = getattr(dft if xc else scf, method)(cell, *points).set(chkfile=None)
    return mf.set(xc=xc) if xc else mf


def displaced_point(mf, length=0.1):
    """An exact Point that is far from stationary, and its FockBuilder."""
    exact = ExactBuilder(mf.build())
    starter = starter_of(exact)
    start = starter.occupy(exact.at_density(starter.from_guess().density).fock)
    point = starter.points.plain(start, exact.at(start), exact.metric(0))
    return point.move(length * allowed_direction(point, seed=0)), exact


def allowed_direction(point, seed):
    vector = random_direction(point, seed)
    vector = vector if point.project is None else point.project(vector[None])[0]
    return vector / np.linalg.norm(vector)


def surrogate_of(exact, mesh=None, budget=4e9, **plan):
    """Build one on this mesh or on the job's own, whatever it costs."""
    planner = CellPlanner(exact, exact.layout.is_complex)
    job = planner.job()
    design = designs_for(job)[0]
    chosen = planner.choose(4e9, Options())[0].plan
    plan = {"cache_bytes": np.inf, "design": replace(design, mesh=mesh or design.mesh), **plan}
    return planner.assembled(job, replace(chosen, **plan), budget)
