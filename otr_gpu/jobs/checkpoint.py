"""PySCF's checkpoint files, with one more entry in those that we write.

That entry, `otr_gpu`, is JSON: the format, the settings, how far the run got, and a digest of
itself and of PySCF's entries. The digest shows damage, and also that PySCF has since stored
another calculation in the file, after which the entry no longer describes it. An excited state
also has the orbitals of its ground state, by which it is defined.
"""

import hashlib
import io
import json
import struct
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from otr_gpu.jobs.excitations import Ground
from otr_gpu.jobs.geometry_optimization import GeometryPath
from otr_gpu.jobs.orbitals import Orbitals, SmearedOrbitals
from otr_gpu.jobs.settings import Settings
from otr_gpu.jobs.stored_molecule import load_molecule

FORMAT = 1
_ENTRY, _GROUND = "otr_gpu", "otr_gpu_ground"
_ORTHONORMALITY_TOL = 1e-5
_HEAP_HEADER = 16  # bytes, of a heap and of each of its entries


@dataclass(frozen=True)
class RunState:
    """`status` is None until a run ends. `level` says whose energy is stored. `forked` is true if
    the run has met a saddle point, where a resumed one may turn towards another minimum. Only a
    geometry optimization has a `path`. With `ground_energy`, the run is at its excited state."""

    settings: Settings
    level: str
    status: str | None
    forked: bool = False
    path: GeometryPath | None = None
    ground_energy: float | None = None

    @property
    def finished(self) -> bool:
        is_last_stage = not self.settings.excite or self.ground_energy is not None
        is_reached = is_last_stage and self.status in ("minimum", "excited_state")
        return is_reached and (self.path is None or self.path.converged)


@dataclass(frozen=True)
class Checkpoint:
    """`state` is None unless the file is as we wrote it; `altered` if it once was."""

    mol: Any
    energy: float
    orbitals: Orbitals
    point_group: str | None
    state: RunState | None
    altered: bool
    ground: Ground | None = None


def checkpoint_bytes(
    mol: Any, energy: float, orbitals: Orbitals, state: RunState, ground: Orbitals | None = None
) -> bytes:
    molecule, entry = mol.dumps(), {"format": FORMAT, **asdict(state)}
    entry["digest"] = _digest(entry, molecule.encode(), energy, orbitals, ground)
    buffer = io.BytesIO()
    # From this version on, HDF5 has checksums on its own structure. The texts have fixed lengths,
    # as those of variable length lie on a heap that has none.
    with h5py.File(buffer, "w", libver="v108") as file:
        file["mol"], file[_ENTRY] = np.bytes_(molecule), np.bytes_(json.dumps(entry))
        file["scf/e_tot"] = energy
        for name, array in vars(orbitals).items():
            file[f"scf/{name}"] = array
        for name, array in vars(ground).items() if ground else ():
            file[f"{_GROUND}/{name}"] = array
    return buffer.getvalue()


def read_checkpoint(path: Path) -> Checkpoint:
    """Read the SCF result in any PySCF checkpoint. Nothing in it is evaluated."""
    try:
        stream = path.open("rb")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    try:
        with stream, h5py.File(stream, "r") as file:
            return _read(file, stream)
    except NotImplementedError as error:
        raise ValueError(f"cannot use {path}: {error}") from error
    except Exception as error:  # damage can surface as an error of any type
        raise ValueError(f"{path} is corrupt, or is not a PySCF checkpoint ({error})") from error


def _read(file: Any, stream: BinaryIO) -> Checkpoint:
    if "mol" in file and "scf" not in file:
        raise NotImplementedError("it holds a molecule, but no SCF result")
    molecule = _text(file["mol"], stream)
    mol, point_group = load_molecule(molecule)
    energy = float(file["scf/e_tot"][()])
    orbitals = _orbitals(file["scf"], mol)
    _require_orthonormal(mol, orbitals)
    state = ground = None
    if _ENTRY in file:
        lower = _orbitals(file[_GROUND], mol) if _GROUND in file else None
        entry = json.loads(_text(file[_ENTRY], stream))
        if entry["format"] > FORMAT:
            raise NotImplementedError(f"it has format {entry['format']}; upgrade otr-gpu")
        if entry.pop("digest") == _digest(entry, molecule, energy, orbitals, lower):
            known = {each.name for each in fields(Settings)}
            settings = Settings(**{k: v for k, v in entry["settings"].items() if k in known})
            path = entry.get("path") and GeometryPath.from_plain(entry["path"])
            state = RunState(
                settings,
                entry["level"],
                entry["status"],
                entry["forked"],
                path,
                entry.get("ground_energy"),
            )
            ground = Ground(entry["ground_energy"], lower) if lower else None
            orbitals = SmearedOrbitals(**vars(orbitals)) if settings.smearing else orbitals
    altered = _ENTRY in file and not state
    return Checkpoint(mol, energy, orbitals, point_group, state, altered, ground)


def _orbitals(group: Any, mol: Any) -> Orbitals:
    return Orbitals(*(_array(group, each.name, mol.nao) for each in fields(Orbitals)))


def _text(dataset: Any, stream: BinaryIO) -> bytes:
    """PySCF's texts lie on a heap, on which HDF5 loops for ever if damage gives an entry no size.

    The layout is that of "Global Heap" in the HDF5 File Format Specification.
    """
    start = dataset.id.get_offset()
    usual_sizes = dataset.file.id.get_create_plist().get_sizes() == (8, 8)
    if dataset.dtype.kind == "O" and start is not None and usual_sizes:

        def numbers_at(layout: str, position: int) -> tuple[int, ...]:
            stream.seek(position)
            return struct.unpack(layout, stream.read(struct.calcsize(layout)))

        length, heap = numbers_at("<IQ", start)
        heap += dataset.file.userblock_size
        position, end = heap + _HEAP_HEADER, heap + numbers_at("<8xQ", heap)[0]
        if length > end - position:  # HDF5 would first allocate it, up to 4 GB
            raise ValueError("a text is longer than its heap")
        while position + _HEAP_HEADER <= end:
            index, size = numbers_at("<H6xQ", position)
            # Entry 0 is the free space, and only its size includes its header.
            size = _HEAP_HEADER + (size + 7) // 8 * 8 if index else size
            if not _HEAP_HEADER <= size <= end - position:
                raise ValueError("its heap of texts is damaged")
            position += size
    return bytes(dataset[()])


def _array(group: Any, name: str, size: int) -> Any:
    """PySCF stores a pair of arrays as a group, under a longer name."""
    if name not in group:
        pair = group[f"{name}__from_list__"]
        return np.stack([_array(pair, key, size) for key in ("000000", "000001")])
    dataset = group[name]
    if dataset.size > (2 * size) ** 2 or dataset.dtype.kind not in "iufc":
        raise ValueError(f"{name} does not fit the molecule")
    array = dataset[()]
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array


def _require_orthonormal(mol: Any, orbitals: Orbitals) -> None:
    coefficients, overlap = orbitals.mo_coeff, mol.intor_symmetric("int1e_ovlp")
    if orbitals.reference(mol) == "ghf":
        overlap = np.kron(np.eye(2), overlap)
    expected = (*orbitals.mo_occ.shape[:-1], len(overlap), orbitals.mo_occ.shape[-1])
    if coefficients.shape != expected or orbitals.mo_energy.shape[-1] != expected[-1]:
        raise ValueError("the orbitals do not fit the molecule")
    # Virtual orbitals of a nearly dependent basis are orthonormal only roughly.
    filled = orbitals.mo_occ[..., None, :] > 0
    with np.errstate(all="ignore"):
        products = (coefficients * filled).conj().swapaxes(-1, -2) @ overlap @ coefficients
        error = np.abs((products - np.eye(expected[-1])) * filled).max()
    if not error < _ORTHONORMALITY_TOL:
        raise NotImplementedError(
            "its orbitals are not orthonormal in its basis, so it is corrupt, or holds spinors"
        )


def _digest(entry: dict[str, Any], molecule: bytes, energy: float, *sets: Orbitals | None) -> str:
    digest = hashlib.sha256(json.dumps([entry, float(energy)], sort_keys=True).encode() + molecule)
    for orbitals in filter(None, sets):
        for array in vars(orbitals).values():
            digest.update(array.tobytes())
    return digest.hexdigest()
