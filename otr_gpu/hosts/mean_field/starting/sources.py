"""What a mean field contributes to varied starts."""

import warnings
from collections.abc import Iterator
from typing import Any

from pyscf.data import elements
from pyscf.lib import logger

from otr_gpu.device.arrays import Array
from otr_gpu.hosts.mean_field.levels.suitability import spatial_block
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.search.proposals import Guess
from otr_gpu.scf.search.varied import OPEN_SHELL_METALS, GuessSources

_GUESSES = ("huckel", "1e", "minao", "atom")


def sources_of(mf: Any, starter: Starter, overlap: Array, has_guessed: bool) -> GuessSources:
    """Unless the first start `has_guessed`, the object's own guess is among the others."""

    def permits(determinant: Determinant) -> bool:
        try:
            starter.require_irrep_nelec(determinant)
        except ValueError:
            return False
        return True

    mol, spans = mf.mol, sites_of(mf, overlap)
    if is_model(mf, overlap):
        return GuessSources(iter(()), spans, [False] * len(spans), permits)
    atoms = [a for a in range(mol.natm) if mol.atom_charge(a) and spans[a].stop > spans[a].start]
    metals = [elements.charge(mol.atom_pure_symbol(atom)) in OPEN_SHELL_METALS for atom in atoms]
    sites = [spans[atom] for atom in atoms]
    own = [mf.init_guess.lower()] if isinstance(mf.init_guess, str) else []
    names = own * (not has_guessed) + [name for name in _GUESSES if name not in own]
    return GuessSources(_guesses(mf, starter, names), sites, metals, permits)


def is_model(mf: Any, overlap: Array) -> bool:
    """Whether the basis functions are other than those of the molecule's atoms."""
    return not mf.mol.natm or mf.mol.nao != spatial_block(mf, overlap).shape[0]


def sites_of(mf: Any, overlap: Array) -> list[slice]:
    """Return the functions of each atom. In a model Hamiltonian, each function is a site."""
    if is_model(mf, overlap):
        return [slice(site, site + 1) for site in range(spatial_block(mf, overlap).shape[0])]
    return [slice(*span) for span in mf.mol.aoslice_by_atom()[:, 2:].tolist()]


def _guesses(mf: Any, starter: Starter, names: list[str]) -> Iterator[Guess]:
    for name in names:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                guess = starter.from_guess(name)
        except Exception as error:
            # PySCF's guesses fail in many ways for some elements, ECPs and symmetries.
            logger.info(mf, "the guess %s is not available: %s", name, error)
            continue
        yield guess
