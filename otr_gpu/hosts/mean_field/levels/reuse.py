"""What a run leaves for the next one at a nearby geometry, as in a scan or an optimization."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import gto

from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    is_on_gpu,
    reference_of,
)
from otr_gpu.scf.search.proposals import WarmStart
from otr_gpu.surrogate.costs import Design
from otr_gpu.surrogate.job import Job
from otr_gpu.surrogate.points import Points

_FARTHEST = 0.6  # bohr that an atom may move before the points no longer suit its bonds


@dataclass(frozen=True)
class Reusable:
    """`points` were chosen, or the `design` was, with the atoms at `positions`.

    `warm_start` is from the last run, which had them at `latest`.
    """

    kind: tuple[Any, ...]
    positions: HostArray
    design: Design
    points: Points | None
    warm_start: WarmStart | None = None
    latest: HostArray | None = None

    def warm_start_for(self, mf: Any) -> WarmStart | None:
        """At the same geometry the start is the user's own choice, and deserves an exact build."""
        has_moved = self.latest is not None and (mf.mol.atom_coords() != self.latest).any()
        return self.warm_start if has_moved else None

    def after(self, mf: Any, warm_start: WarmStart | None) -> "Reusable":
        return replace(self, warm_start=warm_start, latest=mf.mol.atom_coords())

    def suits(self, mf: Any, kind: tuple[Any, ...], design: Design) -> bool:
        if (kind, design) != (self.kind, self.design):
            return False
        moves = mf.mol.atom_coords() - self.positions
        return bool(np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() < _FARTHEST)


def kind_of(mf: Any, job: Job) -> tuple[Any, ...]:
    """Return all that must stay the same from one geometry to the next."""
    mol = mf.mol
    shells = mol._bas[:, [gto.ATOM_OF, gto.ANG_OF, gto.NCTR_OF]].tobytes()
    basis = shells, np.concatenate(mol.bas_exps()).tobytes(), mol.cart, job.fitting_functions
    method = reference_of(mf), getattr(mf, "xc", None), job.exchange, job.size.is_complex
    terms = job.is_solvated, job.on_own_grid, job.is_smeared
    return tuple(mol.elements), electron_counts(mf), basis, method, terms, is_on_gpu(mf)
