"""Copies of a mean field that a run can change freely."""

import copy
import shutil
from typing import Any

from pyscf import lib

# A run fills these in place.
_MUTABLE_PARTS = (
    "grids",
    "nlcgrids",
    "cphf_grids",
    "with_df",
    "with_solvent",
    "with_x2c",
    "irrep_nelec",
    "scf_summary",
    "_opt",
    "_opt_gpu",
    "_opt_jengine",
    "_numint",
    "rsjk",
    "j_engine",
)


def independent_copy(mf: Any, /) -> Any:
    """Return a copy that shares the large arrays of `mf`, but nothing that is written to."""
    duplicate = mf.undo_soscf() if hasattr(mf, "undo_soscf") else mf.copy()
    for name in _MUTABLE_PARTS:
        if name in vars(duplicate):
            setattr(duplicate, name, _shallow_copy(getattr(duplicate, name)))
    _separate_temporary_integrals(getattr(duplicate, "with_df", None))
    return duplicate


def _separate_temporary_integrals(fitting: Any) -> None:
    """A cell's fitted integrals go to a file, which a second build would overwrite or delete."""
    shared = getattr(fitting, "_cderi_to_save", None)
    if hasattr(shared, "name") and hasattr(fitting, "cell"):
        fitting._cderi_to_save = lib.NamedTemporaryFile(dir=lib.param.TMPDIR)
        fitting._cderi_to_save.still_read = shared  # it lasts as long as it is referred to


def _shallow_copy(part: Any) -> Any:
    # copy.copy would go through PySCF's pickling rules, which drop cached integrals and stdout.
    part = part.copy() if hasattr(part, "copy") else _plain_copy(part)
    caches = getattr(part, "__dict__", {})
    caches.update({name: dict(value) for name, value in caches.items() if type(value) is dict})
    return part


def _plain_copy(part: Any) -> Any:
    return lib.view(part, type(part)) if hasattr(part, "stdout") else copy.copy(part)


def separate_temporary_checkpoint(mf: Any) -> None:
    """A file that the user named is shared; PySCF's temporary one belongs to the original."""
    if has_temporary_checkpoint(mf):
        original, mf._chkfile = mf._chkfile, lib.NamedTemporaryFile(dir=lib.param.TMPDIR)
        mf.chkfile = shutil.copyfile(original.name, mf._chkfile.name)


def has_temporary_checkpoint(mf: Any) -> bool:
    temporary = getattr(mf, "_chkfile", None)
    return temporary is not None and temporary.name == mf.chkfile
