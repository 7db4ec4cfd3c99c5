"""An ASE calculator whose every energy is a verified minimum. It needs the extra `ase`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

try:
    from ase import units
    from ase.calculators.calculator import Calculator, SCFError, all_changes
except ImportError as error:
    raise ImportError(
        "otr_gpu.ase needs the package ase; in a checkout, run `pip install '.[ase]'`"
    ) from error
from threadpoolctl import threadpool_limits

from otr_gpu.device.detect import release_memory
from otr_gpu.hosts.installation import choose_device
from otr_gpu.hosts.report import spin_instability_line
from otr_gpu.jobs import derivatives, local_spins
from otr_gpu.jobs.excitations import Ground
from otr_gpu.jobs.methods import build_mean_field
from otr_gpu.jobs.molecule import build_molecule
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.jobs.properties import properties_of
from otr_gpu.jobs.runs import Runner, energy_of, is_reached, keeps_moments, spin_pattern
from otr_gpu.jobs.settings import Settings, suggestion
from otr_gpu.jobs.structure import BOHR, Atom, Structure, spin_of
from otr_gpu.readers.basis_choices import settings_from

__all__ = ["TrustRegion"]

_STATE = ("charge", "multiplicity")
# Other programs' keys in `atoms.info`. They differ on whether "spin" is 2S or 2S+1.
_UNREAD = {"charge": ("total_charge",), "multiplicity": ("spin", "mult", "uhf")}
# Moving atoms break a point group, and a change of reference is a jump in the forces. The
# moments are those of the atoms.
_LEFT_OUT = ("symmetry", "follow_external", "moments")
_POPULATIONS = ("charges", "magmoms", "magmom")
_PARAMETERS = (*_STATE, *(each.name for each in fields(Settings) if each.name not in _LEFT_OUT))
_SPIN_INSTABILITY = spin_instability_line("pass method='uhf'")
_LOST_MOMENTS = (
    "the minimum has lost the pattern of the initial magnetic moments; get_magnetic_moments() "
    "shows where the spins are"
)


class TrustRegion(Calculator):  # type: ignore[misc]
    """Hartree-Fock or DFT energies, forces, dipoles and Mulliken populations, in ASE's units.

    Each geometry starts from the orbitals of the last one, and the first from the initial magnetic
    moments of the atoms. One without a verified minimum raises ASE's `SCFError`.

    Args:
        basis: A name, a file, or like `{"default": "def2-svp", "Fe": "iron.nw"}`. It is required
            unless `xc` is a -3c method.
        **parameters: The flags of `otr-gpu scf` for the method, the search and the resources, such
            as `xc`, `method`, `density_fit`, `ecp`, `charge`, `multiplicity` and `device`.
            `symmetry`, `follow_external` and `moments` are left out.

    Attributes:
        mf: The PySCF mean field of the last geometry.
    """

    implemented_properties: ClassVar = ["energy", "free_energy", "forces", "dipole", *_POPULATIONS]
    default_parameters: ClassVar = {"conv_tol_grad": derivatives.CONV_TOL_GRAD}

    def __init__(self, *, basis: Any = None, **parameters: Any) -> None:
        self.mf: Any = None
        self._moments: str | None = None  # those that `mf` was asked for
        super().__init__(basis=basis, **parameters)

    def set(self, **parameters: Any) -> dict[str, Any]:
        """Change parameters. If any differs, results and orbitals are forgotten."""
        for name in parameters.keys() - {*_PARAMETERS}:
            remedy = suggestion(name, _PARAMETERS) or f"choose from {', '.join(_PARAMETERS)}"
            raise TypeError(f"unknown parameter {name!r}; {remedy}")
        merged = {**self.parameters, **parameters}
        settings = settings_from({k: v for k, v in merged.items() if k not in _STATE})
        is_same = settings == getattr(self, "_settings", None)  # a file may have changed
        self._settings: Settings = settings
        changed = super().set(**_without_paths(parameters))
        if changed or not is_same:
            self.reset()
            self.mf = None
        return changed

    def check_state(self, atoms: Any, tol: float = 1e-15) -> list[str]:
        """ASE does not watch `atoms.info`, which can hold the charge and the multiplicity."""
        changes = super().check_state(atoms, tol)
        if self.atoms is None or all(atoms.info.get(n) == self.atoms.info.get(n) for n in _STATE):
            return changes
        return [*changes, "info"]

    def calculate(
        self,
        atoms: Any = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if "forces" in properties and self._settings.device == "gpu":
            mol = build_molecule(self._structure(), self._settings)
            choose_device("gpu", build_mean_field(mol, self._settings), gradient=True)
        with threadpool_limits(self._settings.threads):
            if system_changes or "energy" not in self.results:
                self.results: dict[str, Any] = {}
                self._optimize()
                # With smearing, ASE's energy is that extrapolated to zero width.
                energy = self.mf.e_zero if self._settings.smearing else self.mf.e_tot
                self.results = {
                    "energy": float(energy) * units.Hartree,
                    "free_energy": energy_of(self.mf) * units.Hartree,
                }
            if "forces" in properties:
                gradient = derivatives.nuclear_gradient(self.mf)
                self.results["forces"] = -gradient * units.Hartree / BOHR
            if "dipole" in properties:
                self.results["dipole"] = derivatives.dipole(self.mf) * units.Debye
            if set(_POPULATIONS) & set(properties):
                found = properties_of(self.mf)
                self.results["charges"] = np.array(found.charges)
                self.results["magmoms"] = np.array(found.spin_populations)
                self.results["magmom"] = sum(found.spin_populations)

    def _optimize(self) -> None:
        (plain, settings), last = self._mean_field(), self.mf
        # Forces are usually asked for after the energy, when it is too late to change devices.
        device = choose_device(settings.device, plain, gradient=settings.device == "auto")
        if device.passed_over:
            warnings.warn(f"running on the CPU: {device.reason}", stacklevel=1)
        runner = Runner(plain, settings, device.name)
        is_same = last is not None and (_state(last.mol), self._moments) == (
            _state(plain.mol),
            settings.moments,
        )
        if is_same and is_reached(last):
            start = partial(runner.following, Orbitals.of(last), last._reusable)
        else:
            start = partial(self._from_guess, runner)
        self.mf = last = None  # it holds its integrals, perhaps on the device
        if device.name == "gpu":
            release_memory()
        self.mf, self._moments = start(), settings.moments
        if not is_reached(self.mf):
            goal = "did not reach the state" if settings.excite else "reached no verified minimum"
            raise SCFError(f"the SCF {goal}: {self.mf.result.status.message}")
        if self.mf.result.spin_unstable:
            warnings.warn(_SPIN_INSTABILITY, stacklevel=1)
        if keeps_moments(self.mf, settings) is False:
            warnings.warn(_LOST_MOMENTS, stacklevel=1)

    def _mean_field(self) -> tuple[Any, Settings]:
        """Also return the settings, with the atoms' moments if the run can start from those."""
        structure, settings, moments = self._structure(), self._settings, self._initial_moments()
        is_broken, obstacle = moments.min() < 0 < moments.max(), None
        # Fractions of one sign, as in ASE's own molecules, only spread a multiplicity.
        if is_broken or np.abs(moments).max() >= 1:
            try:
                return _with_moments(structure, settings, moments)
            except ValueError as error:
                obstacle = str(error)
        plain = build_mean_field(build_molecule(structure, settings), settings)
        if is_broken:
            warnings.warn(f"the initial magnetic moments are not used: {obstacle}", stacklevel=1)
        return plain, settings

    def _initial_moments(self) -> Any:
        moments = self.atoms.get_initial_magnetic_moments()
        if moments.ndim == 2 and moments[:, :2].any():
            raise NotImplementedError("moments must be collinear; give one number for each atom")
        return moments[:, 2] if moments.ndim == 2 else moments

    def _from_guess(self, runner: Runner) -> Any:
        mf, excite = runner.from_guess(), self._settings.excite
        if not (excite and mf.result.stable):
            return mf
        wanted = Ground(float(mf.e_tot), Orbitals.of(mf)).excited(excite)
        del mf  # it holds its integrals
        return runner.excited(wanted)

    def _structure(self) -> Structure:
        atoms, parameters = self.atoms, self.parameters
        if atoms.pbc.any():
            raise NotImplementedError("periodic systems are not supported; set atoms.pbc = False")
        charge, multiplicity = (
            atoms.info.get(name) if parameters.get(name) is None else parameters[name]
            for name in _STATE
        )
        for name, value in zip(_STATE, (charge, multiplicity), strict=True):
            for key in atoms.info if value is None else ():
                if key != name and str(key).lower() in (name, *_UNREAD[name]):
                    warnings.warn(f"atoms.info[{key!r}] is not read; pass {name}=", stacklevel=1)
        if charge is None:
            charge = atoms.get_initial_charges().sum()
        if multiplicity is None and (moments := self._initial_moments()).any():
            multiplicity = abs(moments.sum()) + 1
        spin = (
            None if multiplicity is None else spin_of(_whole(multiplicity, "multiplicity"), "Atoms")
        )
        rows = enumerate(zip(atoms.get_chemical_symbols(), atoms.positions.tolist(), strict=True))
        members = tuple(Atom(symbol, tuple(xyz), f"atom {index}") for index, (symbol, xyz) in rows)
        return Structure(members, "Atoms", _whole(charge, "charge"), spin)


def _with_moments(structure: Structure, settings: Settings, moments: Any) -> tuple[Any, Settings]:
    spin = local_spins.spin_with(moments.sum(), structure.spin)
    if spin is None:
        raise ValueError("their sum does not fit the multiplicity that is given")
    settings = replace(settings, moments=local_spins.as_text(dict(enumerate(moments, 1))))
    plain = build_mean_field(build_molecule(replace(structure, spin=spin), settings), settings)
    spin_pattern(plain, settings)
    return plain, settings


def _without_paths(value: Any) -> Any:
    """ASE writes the parameters into its files as JSON."""
    if isinstance(value, Mapping):
        return {key: _without_paths(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_paths, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _state(mol: Any) -> tuple[Any, ...]:
    return mol.elements, mol.charge, mol.spin


def _whole(value: float, name: str) -> int:
    """Initial charges and moments are per atom, and so their sum can be a little off."""
    if abs(value - round(value)) > 0.02:
        raise ValueError(f"the {name} must be an integer, not {value:g}; pass {name}= to set it")
    return round(value)
