"""Twins of the CUDA routines under gpu4pyscf's periodic mean fields.

The SCF classes stay real, with `get_hcore`, `get_veff` and `gen_response`. So do plane-wave and
fitted Coulomb and exchange, the XC drivers, and the multigrid code down to its densities and
matrices in real space. It is in those that the order of the k-points and time reversal are assumed.
"""

from dataclasses import dataclass

import numpy as np
import pyscf.pbc.df
import pyscf.pbc.dft
from gpu4pyscf.lib import cupy_helper
from gpu4pyscf.pbc.df import aft, aft_jk, rsdf_builder
from gpu4pyscf.pbc.dft import gen_grid, multigrid, multigrid_v3, numint
from gpu4pyscf.pbc.gto.pseudo import pp_int
from gpu4pyscf.pbc.lib.kpts_helper import conj_images_in_bvk_cell, kk_adapted_iter
from gpu4pyscf.pbc.scf import rsjk
from gpu4pyscf.pbc.tools.k2gamma import kpts_to_kmesh
from pyscf.pbc.gto import pseudo
from pyscf.pbc.tools.k2gamma import translation_vectors_for_kmesh

from tests.gpu.double.array import asarray, on_device, values_of
from tests.gpu.double.device import ledger
from tests.gpu.double.leaves import cached_by_integrals, eval_xc_eff, replaces, written

replaces(numint.KNumInt, "eval_xc_eff")(eval_xc_eff)
replaces(multigrid_v3.MultiGridNumInt, "eval_xc_eff")(eval_xc_eff)


@replaces(cupy_helper, "vec_dot")
def _vec_dot(left, right):
    assert left.dtype == right.dtype == np.float64
    assert left.shape == right.shape
    return (left * right).sum()


@replaces(cupy_helper, "batched_vec_norm2")
def _squared_norms(vectors):
    assert vectors.dtype == np.float64
    assert vectors.flags.forc
    return (vectors**2).sum(axis=1)


def _points(packed):
    return np.frombuffer(packed).reshape(-1, 3)


def _phases(kmesh):
    """Between the cells of the supercell and the k-points, in the order of `make_kpts`."""
    steps = np.indices(kmesh).reshape(3, -1).T
    return np.exp(2j * np.pi * steps @ (steps / kmesh).T)


# Bloch functions and grids


@cached_by_integrals
def _bloch_values(cell, coordinates, k_points, deriv):
    """Return `(k-points, components, AOs, points)`."""
    name = cell._add_suffix("GTOval") + "_deriv1" * deriv
    values = np.asarray(cell.pbc_eval_gto(name, _points(coordinates), kpts=_points(k_points)))
    return values.reshape(len(values), -1, *values.shape[-2:]).swapaxes(2, 3).copy()


@replaces(numint._GTOvalOpt, "__init__")
def _prepare_lattice_sums(self, cell, kpts=None, deriv=0):
    assert kpts is None or kpts.ndim == 2
    assert cell._bas[:, pyscf.gto.ANG_OF].max() <= numint.LMAX
    self.kpts, self.deriv, self.bvk_ncells = kpts, deriv, np.prod(kpts_to_kmesh(cell, kpts))
    ledger.launches += 20


@replaces(numint, "eval_ao_kpts")
def _eval_ao_kpts(cell, coords, kpts=None, deriv=0, opt=None):
    """The values in each cell of the supercell are held while they are summed to the k-points."""
    opt = opt or numint._GTOvalOpt(cell, kpts, deriv=deriv)
    assert kpts is opt.kpts
    assert deriv == opt.deriv
    points, k_points = values_of(asarray(coords)), np.zeros((1, 3)) if kpts is None else kpts
    assert points.dtype == np.float64
    values = _bloch_values(cell, points.tobytes(), k_points.tobytes(), deriv)
    by_cell = on_device(np.empty((opt.bvk_ncells, *values.shape[1:]))) if opt.bvk_ncells > 1 else 0
    values = on_device(values.astype(complex) if opt.bvk_ncells > 1 else values.real.copy())
    del by_cell
    ledger.launches += 4
    return (values if deriv else values[:, 0]).swapaxes(-1, -2)


replaces(numint.KNumInt, "eval_ao")(staticmethod(_eval_ao_kpts))


@replaces(gen_grid.BeckeGrids, "build")
def _build_becke_grids(self, cell=None, with_non0tab=False):
    assert self.cell.dimension == 3
    grids = pyscf.pbc.dft.BeckeGrids(self.cell).set(level=self.level, verbose=0)
    grids.atom_grid = self.atom_grid or {}
    self.coords, self.weights = on_device((grids.build().coords, grids.weights))
    return self


# Pseudopotentials and the multigrid code


@replaces(pp_int, "get_pp_nl_gpu")
def _nonlocal_potential(cell, kpts):
    return on_device(np.asarray(pseudo.pp_int.get_pp_nl(cell, kpts)))


@replaces(multigrid, "eval_vpplocG")
def _local_potential(cell, mesh):
    """The original passes over an atom that has no pseudopotential."""
    assert cell.dimension == 3
    waves, counts = cell.get_Gv(mesh), [symbol in cell._pseudo for symbol, _ in cell._atom]
    return on_device(-(cell.get_SI(waves) * pseudo.get_vlocG(cell, waves))[counts].sum(axis=0))


@replaces(aft, "_get_ZSI")
def _nuclear_charges(cell, mesh):
    return on_device(-cell.atom_charges() @ cell.get_SI(cell.get_Gv(mesh)))


@dataclass
class _Unsorted:
    """Stands for a cell whose shells are sorted and decontracted."""

    precision: float

    def apply_C_mat_CT(self, matrices, out=None):
        assert matrices.dtype == np.float64
        return matrices.copy()

    apply_CT_mat_C = apply_C_mat_CT


@replaces(multigrid_v3.MultiGridNumInt, "build")
def _build_multigrid(self, kmesh, xctype):
    assert self.cell._bas[:, pyscf.gto.ANG_OF].max() <= multigrid_v3.LMAX
    self.sorted_cell, self.bvkcell = _Unsorted(self.cell.precision), self.cell
    self.kmesh, self.xctype = kmesh, xctype
    self.bvkmesh_Ls = translation_vectors_for_kmesh(self.cell, kmesh, wrap_around=True)
    return self


def _on_mesh(ni, deriv):
    points, k_points = ni.cell.get_uniform_grids(ni.mesh), ni.cell.make_kpts(ni.kmesh)
    return _bloch_values(ni.cell, points.tobytes(), k_points.tobytes(), deriv)


@replaces(multigrid_v3, "_eval_density")
def _multigrid_density(ni, dm_sc, with_tau=False):
    """`dm_sc` is twice the sum over the k-points, for each cell of the supercell."""
    phases, ao = _phases(ni.kmesh), _on_mesh(ni, int(with_tau))
    by_cell = values_of(dm_sc).reshape(len(phases), *dm_sc.shape[-2:])
    dm = np.einsum("Lk,Lqp->kpq", phases.conj(), by_cell) / (2 * len(phases) ** 2)
    parts = ((dm[:, None] @ ao.conj()) * ao).real.sum(axis=(0, 2)) * ni.cell.vol / ao.shape[-1]
    waves = [np.fft.fftn(part.reshape(ni.mesh)) for part in (parts[0], parts[1:].sum(axis=0) / 2)]
    return on_device(waves[0]), on_device(waves[1]) if with_tau else None


@replaces(multigrid_v3, "_eval_xc_mat")
def _multigrid_matrices(ni, waves, out=None):
    """Return half the matrix for each cell of the supercell."""
    waves = values_of(waves if isinstance(waves, tuple) else (waves,))
    local, *tau = (np.fft.ifftn(part.reshape(ni.mesh)).real.ravel() for part in waves)
    phases, ao = _phases(ni.kmesh), _on_mesh(ni, len(tau))
    potentials = np.array([local, *[part / 2 for part in tau] * 3])[:, None, :]
    matrices = ((ao.conj() * potentials) @ ao.swapaxes(2, 3)).sum(axis=1)
    return on_device(np.tensordot(phases.conj(), matrices, 1).real / (2 * len(phases)))


def _in_place(transform):
    def transformed(waves):
        assert waves.dtype == np.complex128
        values_of(waves)[...] = transform(values_of(waves), axes=(-3, -2, -1))
        return waves

    return transformed


replaces(multigrid_v3, "fft_in_place")(_in_place(np.fft.fftn))
replaces(multigrid_v3, "ifft_in_place")(_in_place(np.fft.ifftn))


def _component(x, y, z):
    return sum(np.ix_(*values_of((x, y, z))))


@replaces(multigrid_v3, "_apply_Gv_1j")
def _differentiated(waves, x, y, z, out=None):
    return written(1j * _component(x, y, z) * values_of(waves), out)


@replaces(multigrid_v3, "_contract_Gv_1j")
def _add_divergence(out, waves, x, y, z):
    values_of(out)[...] -= 1j * _component(x, y, z) * values_of(waves)
    return out


@replaces(multigrid_v3, "_get_coulomb_in_place")
def _multigrid_coulomb(waves, bases):
    """The kernel is that of three dimensions, whatever the cell has."""
    squares = sum(_component(*rows) ** 2 for rows in zip(*bases, strict=True))
    squares.flat[0], density = np.inf, values_of(waves)
    kernel = 4 * np.pi / squares.reshape(density.shape)
    energy = (kernel * np.abs(density) ** 2).sum()
    density *= kernel
    return on_device(energy), waves


# Gaussian fitting


@cached_by_integrals
def _fitted_tensors(cell, auxbasis, kmesh, omega):
    """For each momentum transfer, half of each pair of an AO with one in the supercell."""
    k_points, phases, tensors = cell.make_kpts(kmesh), _phases(kmesh), {}
    fitting = pyscf.pbc.df.GDF(cell, k_points).set(auxbasis=auxbasis, verbose=0).build()
    for transfer, _, firsts, seconds in kk_adapted_iter(kmesh):
        total = 0
        for first, second in zip(firsts.tolist(), seconds.tolist(), strict=True):
            ((real, imaginary, _),) = fitting.sr_loop(k_points[[first, second]], compact=False)
            block = (real + 1j * imaginary).reshape(-1, cell.nao, 1, cell.nao)
            total += block * phases[:, second, None].conj() / (2 * len(phases))
        tensors[transfer] = total.reshape(len(total), -1)
    return tensors


@replaces(rsdf_builder, "build_cderi")
def _build_cderi(cell, auxcell, kpts, kmesh, *, j_only, omega, linear_dep_threshold, compress):
    """The tensors stay on the host."""
    assert np.prod(kmesh) == len(kpts)
    assert auxcell._bas[:, pyscf.gto.ANG_OF].max() <= 6
    tensors = _fitted_tensors(cell, auxcell._basis, tuple(kmesh), omega)
    tensors = {0: tensors[0].real.copy()} if j_only or len(kpts) == 1 else dict(tensors)
    addresses = np.arange(tensors[0].shape[1], dtype=np.int32)
    return tensors, None, on_device((addresses, addresses[:0].copy()))


@replaces(rsdf_builder, "_unpack_cderi_v2")
def _unpack_cderi(packed, addresses, seconds, opposites, phases, nao, buf=None, out=None):
    packed, seconds, opposites, phases = (
        values_of(asarray(part)) for part in (packed, seconds, opposites, phases)
    )
    half = np.einsum("aiLj,LK->Kaij", packed.reshape(-1, nao, len(phases), nao), phases[:, seconds])
    whole = half + half[opposites[seconds]].swapaxes(2, 3)
    return on_device(whole.real.copy() if phases.size == 1 and packed.dtype == float else whole)


# Exchange by analytic Fourier transforms, alone and as the long range of `rsjk`


def _plane_wave_exchange(cell, dm, kpts, exxdiv, omega):
    matrices, k_points = values_of(asarray(dm)), kpts.reshape(-1, 3)
    dms = matrices.reshape(-1, len(k_points), cell.nao, cell.nao)
    settings = {"with_j": False, "omega": omega or None, "exxdiv": exxdiv}
    return pyscf.pbc.df.FFTDF(cell, k_points).get_jk(dms, 0, k_points, **settings)[1], dms


@replaces(aft_jk, "get_k_kpts")
def _analytic_exchange(fitting, dm, hermi, kpts, kpts_band, exxdiv, *, omega):
    """Unless told otherwise, the original copies k to -k where the density nearly allows it."""
    assert kpts_band is None
    exchange, dms = _plane_wave_exchange(fitting.cell, dm, kpts, exxdiv, omega)
    pairs = conj_images_in_bvk_cell(kpts_to_kmesh(fitting.cell, kpts), return_pair=True)
    own, opposite = pairs[pairs[:, 0] != pairs[:, 1]].T
    is_symmetric = np.abs(dms[:, opposite] - dms[:, own].conj()).max(initial=0) <= 1e-6
    if fitting.time_reversal_symmetry and is_symmetric:
        exchange[:, opposite] = exchange[:, own].conj()
    return on_device(exchange.reshape(dm.shape))


@replaces(rsjk.PBCJKMatrixOpt, "build")
def _build_real_space_sums(self, kpts=None):
    self.supmol = self.cell
    return self


@replaces(rsjk.PBCJKMatrixOpt, "_get_k_sr")
@replaces(rsjk.PBCJKMatrixOpt, "_get_k_lr")
def _half_of_exchange(self, dm, hermi, kpts, kpts_band, exxdiv, omega=0, lr_factor=1, sr_factor=1):
    """Any split will do for the callers, which build one of the two parts by increments."""
    assert isinstance(self._rys_envs, dict)
    assert kpts_band is None
    assert not omega, "the double has no range-separated rsjk"
    exchange, _ = _plane_wave_exchange(self.cell, dm, kpts, exxdiv, None)
    return on_device(exchange.reshape(dm.shape) * sr_factor / 2)
