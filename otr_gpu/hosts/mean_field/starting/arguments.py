"""What `kernel` was called with, and the start that it stands for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyscf import lib

from otr_gpu.hosts.mean_field.objects.traits import has_symmetry
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.search.proposals import Guess, Initial, Resumed


@dataclass(frozen=True)
class Arguments:
    dm0: Any = None
    mo_coeff: Any = None
    mo_occ: Any = None

    @classmethod
    def of(cls, mf: Any, dm0: Any, mo_coeff: Any, mo_occ: Any) -> "Arguments":
        """Take both `kernel(dm0)` and, as for `newton()`, `kernel(mo_coeff, mo_occ)`."""
        if mo_occ is not None and mo_coeff is None:
            dm0, mo_coeff = None, mf.mo_coeff if dm0 is None else dm0
        if dm0 is not None and mo_coeff is not None:
            raise ValueError("give either dm0 or mo_coeff, not both")
        if mo_coeff is not None and mo_occ is None:
            mo_occ = mf.mo_occ
        if (mo_coeff is None) != (mo_occ is None):
            raise ValueError("a start from orbitals needs both mo_coeff and mo_occ")
        return cls(dm0, mo_coeff, mo_occ)

    def read(self, mf: Any, starter: Starter) -> Initial:
        """Orbitals keep their filling. A density does not, as DIIS might refill it."""
        if self.mo_coeff is not None:
            return Initial([starter.from_orbitals(self.mo_coeff, self.mo_occ)])
        if self.dm0 is None:
            has_orbitals = mf.mo_coeff is not None and mf.mo_occ is not None
            start = (
                starter.from_density(mf.make_rdm1()) if has_orbitals else starter.from_own_guess()
            )
            return _initial(start)
        # With symmetry, only a diagonalization lets the electrons change irreps along a scan.
        if isinstance(mf, lib.SinglePointScanner) and not has_symmetry(mf) and mf.max_cycle > 0:
            return _initial(starter.from_previous_geometry(self.dm0))
        return replace(_initial(starter.from_density(self.dm0)), may_refill=True)


@dataclass(frozen=True)
class Resumption(Arguments):
    """The orbitals of a checkpoint, beside the guess of the run that wrote it: `dm0` or its own.

    That run may have been `interrupted`, and may have `forked` at a saddle point before.
    """

    interrupted: bool = False
    forked: bool = False
    keep: Callable[[], None] | None = None

    def read(self, mf: Any, starter: Starter) -> Initial:
        guess = starter.from_guess() if self.dm0 is None else starter.as_guess(self.dm0)
        orbitals = starter.from_orbitals(self.mo_coeff, self.mo_occ)
        return Resumed(
            [orbitals], guess, interrupted=self.interrupted, forked=self.forked, keep=self.keep
        )


def _initial(start: Determinant | Guess) -> Initial:
    return Initial(guess=start) if isinstance(start, Guess) else Initial([start])
