"""Building a PySCF mean field from Settings."""

import ctypes
import math
import re
import warnings
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

from pyscf import dft, gto, scf

from otr_gpu.jobs import moves
from otr_gpu.jobs.basis_sets import require_basis, require_known_sets
from otr_gpu.jobs.settings import Settings, suggestion

_LIBXC_HAS_ENERGY = 1  # XC_FLAGS_HAVE_EXC in Libxc's xc.h
# Libxc has only the semilocal part of functionals that were fitted together with a dispersion term.
# PySCF adds the term for some spellings. By Libxc's name, these are the nearest whole ones.
_FITTED_WITH_DISPERSION = {
    r"GGA_XC_B97_D": "b97d-d3bj",
    r".*_WB97X_D3?": "wb97x-d3bj or wb97x-v",
    r".*_B97_3C": "b97-3c",
    r".*_CF22D": "cf22d",
    r".*(_D|VDW|_S12[GH]|_DLDF|_C09X|_LV_RPW86)": "a name like b3lyp-d3bj or wb97x-v",
}
_DISPERSION_NAMES = "a name like b3lyp-d3bj, b97d-d3bj, b3lyp-d3zero, b3lyp-d4 or wb97x-v"
_DISPERSION_SUFFIX = re.compile(r"(?i)(d[234]\W?[a-z]*\W?|[\W_]d|vdw|vv10|[\W_](nl|xdm|mbd|ts))$")


def build_mean_field(mol: Any, settings: Settings, reference: str | None = None) -> Any:
    """Return the plain mean field. `reference`, such as "ghf", replaces the settings' method."""
    reference = reference or reference_for(mol, settings)
    if settings.xc is None:
        mf = getattr(scf, reference.upper())(mol)
    else:
        mf = getattr(dft, reference.upper().replace("HF", "KS"))(mol, xc=settings.xc)
        _require_functional(mf)
        if settings.grid_level is not None:
            mf.grids.level = settings.grid_level
    mf.chkfile, mf.init_guess, mf.max_cycle = None, settings.guess, settings.max_cycle
    mf.conv_tol, mf.conv_tol_grad = settings.conv_tol, settings.conv_tol_grad
    if settings.x2c:
        if mol.has_ecp():
            raise ValueError("x2c needs all electrons, but this basis has an ECP; use another")
        mf = mf.sfx2c1e()
    if settings.density_fit:
        if settings.auxbasis:
            for symbol in set(mol.elements):
                require_basis(settings.auxbasis, re.sub(r"(?i)^(ghost|x)-", "", symbol))
        mf = mf.density_fit(auxbasis=settings.auxbasis)
    if settings.solvent:
        mf = _solvated(mf, settings.solvent, settings.solvent_model)
    if settings.excite:
        moves.occupations(settings.excite, mol.nelec, mol.nao)  # so that a mistake shows at once
    if settings.smearing and (mf.do_disp() or mf.do_gcp()):
        raise ValueError(f"PySCF's smearing leaves out the dispersion of {mf.xc}; drop one of them")
    if settings.smearing:  # the multiplicity is part of the input, so it is kept
        mf = mf.smearing(settings.smearing, settings.smearing_method or "fermi", fix_spin=True)
    return mf


def require_known_names(settings: Settings, elements: Sequence[str]) -> None:
    """Refuse settings that would fail for any molecule of these elements."""
    require_known_sets(settings, elements)
    helium = gto.M(atom=[("He", (0, 0, 0))], basis="sto-3g", verbose=0, parse_arg=False)
    build_mean_field(helium, replace(settings, auxbasis=None, excite=None))


def reference_for(mol: Any, settings: Settings) -> str:
    """No method means RHF for a closed shell without moments, and UHF otherwise."""
    if settings.method == "rhf" and mol.spin:
        raise ValueError(
            f"spin {mol.spin} does not fit rhf, which pairs all electrons; "
            "use the method rohf or uhf"
        )
    return settings.method or ("uhf" if mol.spin or settings.moments else "rhf")


def method_name(reference: str, settings: Settings) -> str:
    """Such as "UHF" or "UKS"."""
    return reference.upper().replace("HF", "KS" if settings.xc else "HF")


def _require_functional(mf: Any) -> None:
    try:
        mf._numint.rsh_and_hybrid_coeff(mf.xc)
        has_dispersion = mf.do_disp()
    except NotImplementedError as error:
        raise ValueError(
            f"PySCF does not support the functional {mf.xc!r}: {error}"
            + f" With dispersion, write {_DISPERSION_NAMES}"
            * bool(_DISPERSION_SUFFIX.search(mf.xc))
        ) from error
    except (LookupError, ValueError, RuntimeError) as error:
        names = (name.lower() for name in (*dft.libxc.XC_CODES, *dft.libxc.XC_ALIAS))
        remedy = suggestion(mf.xc, names) or "use a Libxc name such as pbe, b3lyp or wb97x"
        if _DISPERSION_SUFFIX.search(mf.xc):  # a near name would drop the dispersion
            remedy = f"with dispersion, write {_DISPERSION_NAMES}"
        raise ValueError(f"unknown functional {mf.xc!r}; {remedy}") from error
    if not _has_energy(mf.xc):
        raise ValueError(f"{mf.xc} is only a potential, with no energy to minimize; use another")
    parts = dict(dft.libxc.parse_xc(mf.xc)[1])
    if min(parts.values(), default=0) < 0 and not re.search(r"[*+]", mf.xc):
        raise ValueError(
            f"PySCF reads the hyphen of {mf.xc!r} as a minus, and would subtract a functional; "
            f"write Libxc's name with an underscore, or with dispersion {_DISPERSION_NAMES}"
        )
    if not has_dispersion and not mf.do_nlc():
        _warn_of_missing_dispersion(mf.xc, parts)
    try:
        if has_dispersion:
            mf.get_dispersion()
    except (ImportError, RuntimeError) as error:
        raise ValueError(
            f"the dispersion of {mf.xc} failed ({error}); it needs the package pyscf-dispersion, "
            "from the extra `dispersion`, and parameters for this functional"
        ) from error


def _warn_of_missing_dispersion(xc: str, parts: Container[int]) -> None:
    names = [name for name, number in dft.libxc.XC_CODES.items() if number in parts]
    for pattern, complete in _FITTED_WITH_DISPERSION.items():
        if any(re.fullmatch(pattern, name) for name in names):
            warnings.warn(
                f"the dispersion term of {xc} is missing: PySCF has only the rest of this "
                f"functional; for one with dispersion, use {complete}",
                stacklevel=1,
            )
            return


def _has_energy(xc: str) -> bool:
    """Libxc ends the process if it is asked for the energy of a model potential, such as TB09."""
    library, functional = dft.libxc._itrf, dft.libxc.XCFunctionalCache(xc)
    descriptions = (ctypes.c_void_p(library.xc_func_get_info(part)) for part in functional.xc_objs)
    return all(library.xc_func_info_get_flags(each) & _LIBXC_HAS_ENERGY for each in descriptions)


def _solvated(mf: Any, solvent: str, model: str | None) -> Any:
    """`solvent` is a name or a dielectric constant."""
    from pyscf.solvent import pcm, smd

    try:
        dielectric, name = float(solvent), None
    except ValueError:
        try:
            named = pcm.PCM(mf.mol, solvent)
        except RuntimeError as error:
            remedy = suggestion(solvent, smd.solvent_db) or "give its dielectric constant instead"
            raise ValueError(f"unknown solvent {solvent!r}; {remedy}") from error
        dielectric, name = named.eps, named.solvent
    if not 1 < dielectric < math.inf:
        raise ValueError(f"a dielectric constant must be finite and above 1, not {solvent}")
    if model == "smd":
        if name is None:
            raise ValueError("smd needs the name of a solvent, not only its dielectric constant")
        return mf.SMD(smd.SMD(mf.mol, name))
    if model == "ddcosmo":
        mf = mf.ddCOSMO()
    else:
        mf = mf.PCM()
        mf.with_solvent.method = (model or "c-pcm").upper()
    mf.with_solvent.eps = dielectric
    return mf
