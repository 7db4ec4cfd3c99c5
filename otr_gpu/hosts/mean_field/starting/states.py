"""Which excited state a run is to reach, and where it starts.

The state is remembered from run to run. Otherwise a run that goes on from a collapse would take
the collapsed orbitals for the state, and report success.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.maximum_overlap import maximum_overlap_rule, orbitals_of_rule
from otr_gpu.hosts.mean_field.objects.traits import reference_of
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.hosts.mean_field.starting.arguments import Arguments
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.excited.character import Character
from otr_gpu.scf.excited.driver import Excitation

Orbitals = tuple[HostArray, HostArray]


@dataclass(frozen=True)
class WantedState:
    """The orbitals that were `wanted`, by the `rule` of `mom_occ` if there is one.

    The last run `left` others on the object, with the atoms at `positions`.
    """

    wanted: Orbitals
    rule: Any
    left: Orbitals | None = None
    is_reached: bool = False
    positions: HostArray | None = None

    def after(self, mf: Any) -> "WantedState":
        left = inputs.numbers(mf.mo_coeff, "mo_coeff"), inputs.numbers(mf.mo_occ, "mo_occ")
        return replace(self, left=left, is_reached=mf.converged, positions=mf.mol.atom_coords())


def excitation_of(
    mf: Any, starter: Starter, overlap: Array, arguments: Arguments
) -> tuple[Excitation, WantedState]:
    """A start that lacks the state's character is not used."""
    dm0, mo_coeff, mo_occ = arguments.dm0, arguments.mo_coeff, arguments.mo_occ
    given = _given(mf, starter, len(overlap), dm0, mo_coeff, mo_occ)
    wanted = _wanted(
        mf, given, is_explicit=mo_coeff is not None or (given is None and dm0 is not None)
    )
    wanted = inputs.checked_orbitals(mf, len(overlap), *wanted)
    character = Character(starter.from_orbitals(*wanted), overlap)
    start, filled = character.reference, wanted[1]
    if given is not None and character.is_kept_by(own := starter.from_orbitals(*given)):
        start, filled = own, given[1]
    pattern = conventions.per_set(reference_of(mf), filled)
    return Excitation(start, character, pattern), WantedState(wanted, maximum_overlap_rule(mf))


def _given(
    mf: Any, starter: Starter, size: int, dm0: Any, mo_coeff: Any, mo_occ: Any
) -> Orbitals | None:
    if dm0 is not None and (tags := starter.orbitals_behind(dm0)) is not None:
        mo_coeff, mo_occ = tags
    elif dm0 is not None:
        if not isinstance(found := starter.from_density(dm0), Determinant):
            return None
        mo_coeff, mo_occ = conventions.orbitals_of(found)
    elif mo_coeff is None:
        mo_coeff, mo_occ = mf.mo_coeff, mf.mo_occ
    if mo_coeff is None or mo_occ is None:
        return None
    return inputs.checked_orbitals(mf, size, mo_coeff, mo_occ)


def _wanted(mf: Any, given: Orbitals | None, is_explicit: bool) -> Orbitals:
    rule, last = maximum_overlap_rule(mf), mf._state
    may_go_on = last is not None and last.rule is rule and not is_explicit
    if may_go_on and (given is None or all(map(np.array_equal, given, last.left))):
        has_moved = not np.array_equal(last.positions, mf.mol.atom_coords())
        return last.left if last.is_reached and has_moved else last.wanted
    if rule is not None:
        return orbitals_of_rule(rule)
    if given is None:
        raise ValueError(
            "an excited state needs a determinant to start from; run the ground state, move an "
            "electron in a copy of its mo_occ, and call kernel(mo_coeff, mo_occ)"
        )
    return given
