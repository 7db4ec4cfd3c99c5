"""Copies of a mean field that a run can change freely, and pickles of its composed class."""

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
)

# A class that can be imported, or the name, module and bases of one that PySCF composed.
Recipe = type | tuple[str, str, tuple["Recipe", ...]]


def independent_copy(mf: Any) -> Any:
    """Return a copy that shares the large arrays of `mf`, but nothing that is written to."""
    duplicate = mf.undo_soscf() if hasattr(mf, "undo_soscf") else mf.copy()
    for name in _MUTABLE_PARTS:
        if name in vars(duplicate):
            setattr(duplicate, name, _shallow_copy(getattr(duplicate, name)))
    return duplicate


def _shallow_copy(part: Any) -> Any:
    # copy.copy would go through PySCF's pickling rules, which drop cached integrals and stdout.
    part = part.copy() if hasattr(part, "copy") else copy.copy(part)
    caches = getattr(part, "__dict__", {})
    caches.update({name: dict(value) for name, value in caches.items() if type(value) is dict})
    return part


def separate_temporary_checkpoint(mf: Any) -> None:
    """A file that the user named is shared; PySCF's temporary one belongs to the original."""
    if has_temporary_checkpoint(mf):
        original, mf._chkfile = mf._chkfile, lib.NamedTemporaryFile(dir=lib.param.TMPDIR)
        mf.chkfile = shutil.copyfile(original.name, mf._chkfile.name)


def has_temporary_checkpoint(mf: Any) -> bool:
    temporary = getattr(mf, "_chkfile", None)
    return temporary is not None and temporary.name == mf.chkfile


def reduced(wrapped: Any, **replaced: Any) -> tuple[Any, ...]:
    """Return what `__reduce_ex__` must for any of our wrappers, without the option `callback`."""
    options = {**wrapped._trust_region_options, "callback": None}
    state = {**wrapped.__getstate__(), **replaced, "_trust_region_options": options}
    return blank_instance, (recipe_of(type(wrapped)),), state


def recipe_of(cls: type) -> Recipe:
    """Pickle finds a class by its name, and the classes of mixins exist under none."""
    if lib.misc._registered_classes.get((cls.__name__, cls.__bases__)) is not cls:
        return cls
    return cls.__name__, cls.__module__, tuple(map(recipe_of, cls.__bases__))


def blank_instance(recipe: Recipe) -> Any:
    """Pickles refer to this function by its name and module."""
    return object.__new__(_class_of(recipe))


def _class_of(recipe: Recipe) -> type:
    if isinstance(recipe, type):
        return recipe
    name, module, bases = recipe
    cls = lib.make_class(tuple(map(_class_of, bases)), name)
    cls.__module__ = module
    return cls
