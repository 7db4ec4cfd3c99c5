"""The basis set of each element, and the ECP that it is given or was made for."""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from pyscf import gto, scf
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError

from otr_gpu.jobs.extras import require_extra
from otr_gpu.jobs.settings import (
    DEFAULT,
    BasisFile,
    Settings,
    by_element,
    chosen_for,
    own_basis,
    suggestion,
)

_BASIS_NAME = re.compile(r"[\w+*(),. -]+")
_CORE_FRACTION = 0.6  # all-electron sets reach more, even when contracted for relativity
_LANTHANUM = 57  # beyond it, PySCF takes functions from the Basis Set Exchange without their ECPs
# Families of basis sets whose ECPs PySCF files under another name.
_ECPS = (
    (r".*ccp.*zpp$", "cc-pvdz-pp"),
    (r"(ma)?def2", "def2-svp"),
    (r"(ccecp.*?)(aug)?ccpv", r"\1"),
    (r"bfd", "bfd"),
)


def basis_and_ecp(settings: Settings, symbols: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """Return `mol.basis` and `mol.ecp`. Names stay names, by which PySCF picks a fitting basis."""
    for file in settings.basis_files:
        for warning in file.warnings:
            warnings.warn(warning, stacklevel=1)
    sources = {symbol: _basis_of(settings, symbol) for symbol in symbols}
    potentials = {symbol: _ecp_of(settings, basis, symbol) for symbol, basis in sources.items()}
    own = own_basis(settings.xc)
    if own and (others := [s for s, basis in sources.items() if _plain(basis) != _plain(own)]):
        warnings.warn(
            f"{settings.xc} is defined with its own basis, {own}, and its corrections do not fit "
            f"the one given for {', '.join(others)}; leave out the basis to get its own",
            stacklevel=1,
        )
    is_name = isinstance(settings.basis, str) and not isinstance(settings.basis, BasisFile)
    basis = settings.basis if is_name else {s: _functions(b, s) for s, b in sources.items()}
    return basis, {symbol: ecp for symbol, ecp in potentials.items() if ecp}


def ecp_source(settings: Settings, symbol: str) -> str | None:
    """Name the set from which `basis_and_ecp` has taken the element's ECP."""
    source = chosen_for(settings.ecp, symbol)
    return source if source and _potential(source, symbol) else chosen_for(settings.basis, symbol)


def require_known_sets(settings: Settings, symbols: Sequence[str]) -> None:
    """Check only the names."""
    for choice in (settings.basis, settings.auxbasis):
        for key, basis in by_element(choice).items():
            _require_known_basis(basis, symbols if key == DEFAULT else [key])
    for ecp in by_element(settings.ecp).values():
        _require_known_ecp(ecp)


def unused_sets(settings: Settings, symbols: Sequence[str]) -> list[str]:
    """Return a warning for each choice that reaches none of these elements, as after a typo."""
    lines = []
    for setting, choice in (("basis", settings.basis), ("ECP", settings.ecp)):
        sources = by_element(choice)
        used = {
            source
            for symbol in symbols
            if (source := chosen_for(choice, symbol))
            and (setting == "basis" or _potential(source, symbol))
        }
        for source in dict.fromkeys(sources.values()):
            elements_given = [key for key in sources if key != DEFAULT and sources[key] == source]
            if source not in used and elements_given:
                reason = f"there is no {' or '.join(elements_given)} that it would apply to"
            elif source not in used and setting == "ECP":
                reason = "it has none for these elements"
            else:
                continue
            lines.append(f"the {setting} {source} is not used: {reason}")
    return lines


def require_basis(basis: str, symbol: str) -> None:
    """Check that `basis` is a basis set with functions for the element."""
    _require_known_basis(basis, [symbol])
    held = basis.functions if isinstance(basis, BasisFile) else None
    if not (_has_functions(basis, symbol) if held is None else symbol in held):
        raise ValueError(
            f"the basis {basis!r} has no functions for {symbol}; give it others, as in --basis "
            f"{symbol}=def2-svp, which covers H to Rn, the lanthanides with the extra `basis`"
        )


def _basis_of(settings: Settings, symbol: str) -> str:
    basis = chosen_for(settings.basis, symbol)
    if basis is None:
        raise ValueError(f"no basis is given for {symbol}; add one for all the other elements")
    require_basis(basis, symbol)
    return basis


def _functions(basis: str, symbol: str) -> Any:
    return basis.functions[symbol] if isinstance(basis, BasisFile) else basis


def _require_known_basis(basis: str, symbols: Sequence[str]) -> None:
    """Some names are known by having functions, for carbon or one of `symbols`."""
    if _is_listed(basis) or any(_has_functions(basis, symbol) for symbol in (*symbols, "C")):
        return
    if basis == own_basis("wb97x-3c"):
        require_extra("basis_set_exchange", "basis", f"the basis {basis}")
    raise ValueError(f"the basis {basis!r} is unknown; {_remedy(basis, 'def2-svp or cc-pvdz')}")


def _require_known_ecp(ecp: str) -> None:
    if not _is_listed(ecp) and _plain(ecp) not in _exchange_names():
        raise ValueError(f"the ECP {ecp!r} is unknown; {_remedy(ecp, 'def2-svp or lanl2dz')}")


def _is_listed(name: str) -> bool:
    """Whether it is a file that was read, or in PySCF's list. Refuse what PySCF must not get."""
    if isinstance(name, BasisFile):
        return True
    # PySCF would take a file or a text for basis data, and evaluate parts of it. It also drops
    # a leading "unc", which asks for the uncontracted set, before it looks for that file.
    files = (name, re.sub(r"(?i)^unc", "", name))
    if not _BASIS_NAME.fullmatch(name) or any(map(os.path.isfile, files)):
        raise ValueError(f"this must be the name of a basis set, and of no file: {name[:80]!r}")
    return _plain(name) in gto.basis.ALIAS


def _remedy(name: str, usual: str) -> str:
    others = _exchange_names().values()
    near = suggestion(name, map(_usual_spelling, gto.basis.ALIAS)) or suggestion(name, others)
    return near or f"try {usual}" + ", or add sets with `pip install '.[basis]'`" * (not others)


@cache
def _exchange_names() -> dict[str, str]:
    """Those of the Basis Set Exchange, if it is installed, by their plain spelling."""
    if find_spec("basis_set_exchange") is None:
        return {}
    import basis_set_exchange

    return {_plain(name): name for name in basis_set_exchange.get_all_basis_names()}


def _ecp_of(settings: Settings, basis: str, symbol: str) -> Any:
    """An ECP for all elements applies to those that it has. The others keep their basis's own."""
    source, given = chosen_for(settings.ecp, symbol), None
    own = _potential(basis, symbol) if isinstance(basis, BasisFile) else _own_ecp(basis, symbol)
    if source is not None:
        _require_known_ecp(source)
        given = _potential(source, symbol)
        if not given and symbol in by_element(settings.ecp):
            raise ValueError(f"{source!r} has no ECP for {symbol}; name another, such as def2-svp")
    lacks_core = bool(own) or not _holds_core(basis, symbol)
    if lacks_core and not (given or own):
        raise ValueError(
            f"the basis {basis!r} has no core functions for {symbol}, and its ECP is not known; "
            f"use another basis, or give the ECP with --ecp {symbol}=NAME"
        )
    if given and given[0] and (not lacks_core or (own and own[0] != given[0])):
        made_for = f"a core of {own[0]}" if own else "all electrons"
        warnings.warn(
            f"the ECP {source} replaces {given[0]} electrons of {symbol}, but the basis {basis} "
            f"is made for {made_for}",
            stacklevel=1,
        )
    ecp = given or own
    try:
        gto.ecp.core_configuration(ecp[0] if ecp else 0, symbol)
    except RuntimeError as error:
        raise ValueError(
            f"PySCF does not know which shells of {symbol} an ECP of {ecp[0]} electrons replaces; "
            "correct its nelec, or use another"
        ) from error
    return ecp


@cache
def _own_ecp(basis: str, symbol: str) -> Any:
    """Return the ECP that the named basis was made for, if that is known."""
    contracted = _contracted(basis)
    plain = _plain(contracted)
    relatives = [match.expand(ecp) for pattern, ecp in _ECPS if (match := re.match(pattern, plain))]
    return next(filter(None, (_potential(name, symbol) for name in (contracted, *relatives))), None)


def _potential(source: str, symbol: str) -> Any:
    if isinstance(source, BasisFile):
        return source.potentials.get(symbol)
    is_listed = _plain(source) in gto.basis.ALIAS
    if os.path.isfile(source) or (source[0].isdigit() and not is_listed):  # Pople's have none
        return None
    # The errors are the libraries' ways of saying that they have none.
    with suppress(RuntimeError, OSError, TypeError), warnings.catch_warnings(action="ignore"):
        if found := gto.basis.load_ecp(source, symbol):
            return found
    if (elements.charge(symbol) > _LANTHANUM or not is_listed) and (
        name := _exchange_names().get(_plain(source))
    ):
        import basis_set_exchange
        from pyscf.gto.basis import bse

        with suppress(KeyError):
            return bse._ecp_basis(basis_set_exchange.get_basis(name, [symbol]))[symbol]
    return None


@cache
def _has_functions(basis: str, symbol: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):  # PySCF's advice; ours is in the error
            gto.format_basis({symbol: basis})
    except (BasisNotFoundError, LookupError, OSError, ValueError):
        return False
    return True


def _contracted(basis: str) -> str:
    """Uncontracted, a valence set still lacks the core, though it may get much of its energy."""
    return basis if isinstance(basis, BasisFile) else re.sub(r"(?i)^unc[-_ ]?", "", basis)


def _plain(basis: str) -> str:
    return re.sub(r"[-_ ]", "", basis.lower())


def _usual_spelling(alias: str) -> str:
    """PySCF lists its sets without hyphens."""
    return re.sub(r"^(sto|[346](?=\d\d))|(aug|def2|cc(?=p[cw]*v))", r"\g<0>-", alias)


@cache
def _holds_core(basis: str, symbol: str) -> bool:
    """Whether the basis gets most of the energy of the element's one-electron ion."""
    charge, functions = elements.charge(symbol), {symbol: _functions(_contracted(basis), symbol)}
    ion = gto.M(atom=[(symbol, (0, 0, 0))], basis=functions, charge=charge - 1, spin=1, verbose=0)
    orthonormal = scf.hf.check_linear_dependency(ion.intor("int1e_ovlp"))
    lowest = np.linalg.eigvalsh(orthonormal.T @ scf.hf.get_hcore(ion) @ orthonormal)[0]
    return bool(lowest < -_CORE_FRACTION * charge**2 / 2)
