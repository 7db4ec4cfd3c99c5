"""NumPy and PySCF twins of the gpu4pyscf functions that call CUDA.

Everything above them stays real: the SCF classes, `get_veff`, `gen_response`, fitted exchange with
its tags and batching, and the XC drivers with their sorting of AOs.
"""

import functools
import sys

import numpy as np
import pyscf.ao2mo
import pyscf.df
import pyscf.dft
import pyscf.gto
import pyscf.lib
import pyscf.scf
import pyscf.solvent.pcm
import pyscf.solvent.smd
import pyscf.x2c.sfx2c1e
import pyscf.x2c.x2c
import scipy.linalg
import scipy.spatial
from gpu4pyscf.df import df, df_jk, int3c2e_bdiv, j_engine_3c2e
from gpu4pyscf.dft import gen_grid, numint
from gpu4pyscf.gto import ecp, int3c1e
from gpu4pyscf.gto.mole import SortedMole
from gpu4pyscf.lib import cupy_helper, cusolver
from gpu4pyscf.pbc.gto import int1e
from gpu4pyscf.scf import int4c2e, j_engine, jk
from gpu4pyscf.solvent import pcm, smd
from gpu4pyscf.x2c import sfx2c1e, x2c

from tests.gpu.double.array import asarray, lifted, on_device, values_of
from tests.gpu.double.device import ledger

_TWINS = []


def replaces(owner, name):
    def register(twin):
        _TWINS.append((owner, name, twin))
        return twin

    return register


def install():
    """Put each twin in its owner, and in every module that imported the original by name."""
    modules = [module for name, module in sys.modules.items() if name.startswith("gpu4pyscf")]
    for owner, name, twin in _TWINS:
        original = getattr(owner, name)
        setattr(owner, name, twin)
        for holder in [owner] if isinstance(owner, type) else modules:
            for alias in [key for key, value in vars(holder).items() if value is original]:
                setattr(holder, alias, twin)


def _key(argument):
    if not hasattr(argument, "_bas"):
        return repr(argument) if isinstance(argument, dict) else argument
    lattice = np.asarray(getattr(argument, "a", 0)).tobytes(), getattr(argument, "precision", 0)
    return argument._bas.tobytes(), argument._env[20:].tobytes(), argument.cart, lattice


def cached_by_integrals(function):
    """Molecules are mutable and get copied, so the key is what their integrals depend on."""
    results = {}

    @functools.wraps(function)
    def cached(*args):
        key = tuple(map(_key, args))
        if key not in results:
            results[key] = function(*args)
        return results[key]

    return cached


def written(values, out):
    if out is None:
        return on_device(values)
    target = cupy_helper.ndarray(values.shape, values.dtype, buffer=out)
    values_of(target)[...] = values
    return target


# Linear algebra

replaces(cusolver, "eigh")(lifted(lambda h, s, overwrite=False: scipy.linalg.eigh(h, s)))
replaces(cupy_helper, "block_diag")(lifted(lambda blocks: scipy.linalg.block_diag(*blocks)))
replaces(cupy_helper, "pack_tril")(lifted(pyscf.lib.pack_tril))
replaces(cupy_helper, "unpack_tril")(lifted(pyscf.lib.unpack_tril))
_contract_by_einsum = cupy_helper.contract


@replaces(cupy_helper, "contract")
def _contract(pattern, a, b, *args, **kwargs):
    if not (a.size and b.size):
        raise ValueError("cutensor contraction doesn't support zero-sized array")
    return _contract_by_einsum(pattern, a, b, *args, **kwargs)


@replaces(cupy_helper, "transpose_sum")
def _transpose_sum(a, stream=None, inplace=True, hermi=1):
    a = a if inplace else a.copy()
    assert a.flags.c_contiguous
    assert a.ndim in (2, 3)
    assert a.dtype in (np.float64, np.complex128)
    a += a.swapaxes(-1, -2).conj() * (1 if hermi == 1 else -1)
    return a


@replaces(cupy_helper, "take_last2d")
def _take_last2d(a, indices, out=None):
    assert a.flags.c_contiguous
    rows = values_of(indices)
    return written(values_of(a)[..., rows[:, None], rows], out)


@replaces(cupy_helper, "add_sparse")
def _add_sparse(a, b, indices):
    rows = values_of(indices)
    values_of(a)[..., rows[:, None], rows] += values_of(b)
    return a


# Direct integrals


def _one_electron(name, mol, kpts=None, bvk_kmesh=None):
    if not hasattr(mol, "lattice_vectors"):
        return on_device(mol.intor(name))
    finer = mol.copy(deep=False).set(precision=1e-4 * mol.precision, rcut=1.3 * mol.rcut)
    return on_device(np.array(finer.pbc_intor(name, hermi=1, kpts=kpts), order="C"))


replaces(int1e, "int1e_ovlp")(functools.partial(_one_electron, "int1e_ovlp"))
replaces(jk._VHFOpt, "build")(lambda self, *args, **kwargs: self)
replaces(j_engine._VHFOpt, "build")(lambda self, *args, **kwargs: self)
replaces(int1e, "int1e_kin")(functools.partial(_one_electron, "int1e_kin"))
replaces(ecp, "get_ecp")(lambda mol: on_device(mol.intor("ECPscalar")))


@replaces(j_engine_3c2e, "contract_int3c2e_auxvec")
@replaces(int3c2e_bdiv, "contract_int3c2e_auxvec")
def _potential_of(mol, auxmol, auxvec, **options):
    _require_momenta(mol, auxmol)
    sources = auxmol.copy(deep=False).set(cart=mol.cart)
    return on_device(pyscf.df.incore.aux_e2(mol, sources) @ values_of(asarray(auxvec)))


@cached_by_integrals
def _repulsion(mol, omega):
    with mol.with_range_coulomb(omega):
        return mol.intor("int2e", aosym="s8")


def _direct(mol, dm, hermi, omega, with_j):
    """Like the kernels, this trusts `hermi` and takes float64 only."""
    matrices = values_of(asarray(dm))
    assert matrices.dtype == np.float64
    both = pyscf.scf.hf.dot_eri_dm(_repulsion(mol, omega), matrices, hermi, with_j, not with_j)
    return both[0 if with_j else 1]


@replaces(j_engine, "get_j")
def _get_j(mol, dm, hermi=1, vhfopt=None, verbose=None):
    return on_device(_direct(mol, dm, hermi, 0.0, with_j=True))


@replaces(jk, "get_k")
def _get_k(mol, dm, hermi=0, vhfopt=None, omega=None, lr_factor=None, sr_factor=None, verbose=None):
    omega, long_range, short_range = jk._check_rsh_factors(mol, omega, lr_factor, sr_factor)
    exchange = short_range * _direct(mol, dm, hermi, 0.0, with_j=False)
    if omega:
        exchange += (long_range - short_range) * _direct(mol, dm, hermi, abs(omega), with_j=False)
    return on_device(exchange)


@replaces(jk, "get_jk")
def _get_jk(mol, dm, hermi, vhfopt, with_j, with_k, omega, lr_factor, sr_factor, verbose):
    return _get_j(mol, dm, hermi), _get_k(mol, dm, hermi, vhfopt, omega, lr_factor, sr_factor)


# Solvent, point charges and relativity

replaces(int3c1e.VHFOpt, "__init__")(lambda self, mol: None)
replaces(int3c1e.VHFOpt, "build")(lambda self, *args, **kwargs: self)
replaces(cupy_helper, "dist_matrix")(lifted(scipy.spatial.distance_matrix))


@replaces(int3c1e, "int1e_grids")
def _potential_integrals(mol, grids, charge_exponents=None, dm=None, charges=None, intopt=None):
    exponents = 1e16 if charge_exponents is None else values_of(asarray(charge_exponents))
    sources = pyscf.gto.fakemol_for_charges(values_of(asarray(grids)), exponents)
    integrals = pyscf.df.incore.aux_e2(mol, sources)
    if dm is not None:
        return on_device(np.tensordot(values_of(dm), integrals, axes=2))
    return on_device(np.tensordot(values_of(asarray(charges)), integrals, axes=(-1, -1)))


@replaces(pcm, "get_D_S")
def _surface_matrices(surface, with_S=True, with_D=False):
    on_host = {name: values_of(value) for name, value in surface.items()}
    return on_device(pyscf.solvent.pcm.get_D_S(on_host, with_S, with_D))


@replaces(sfx2c1e.SpinFreeX2CHelper, "get_hcore")
def _scalar_relativistic_core(self, mol=None):
    return on_device(pyscf.x2c.sfx2c1e.SpinFreeX2CHelper(mol or self.mol).get_hcore())


@replaces(x2c.SpinOrbitalX2CHelper, "get_hcore")
def _spin_orbit_core(self, mol=None):
    return on_device(pyscf.x2c.x2c.SpinOrbitalX2CHelper(mol or self.mol).get_hcore())


@replaces(smd, "get_cds_legacy")
def _cavitation(solvent):
    return pyscf.solvent.smd.get_cds_legacy(solvent.to_cpu())


@replaces(int4c2e, "get_int4c2e_ovov")
def _pair_integrals(mol, occupied, empty):
    orbitals = values_of((occupied, empty)) * 2
    return on_device(pyscf.ao2mo.general(mol, orbitals, compact=False))


# Density fitting


@cached_by_integrals
def _fitted_tensor(mol, auxmol, omega):
    with mol.with_range_coulomb(omega), auxmol.with_range_coulomb(omega):
        return pyscf.df.incore.cholesky_eri(mol, auxmol=auxmol)


@replaces(int3c2e_bdiv.Int3c2eOpt, "build")
def _sort_shells(self, cutoff=1e-14, tril=True):
    self.mol, self.auxmol = map(SortedMole.from_cell, (self.mol, self.auxmol))
    return self


def int3c2e_evaluator(mol, pairs_per_batch):
    """As in the original, general contractions need all pairs of two momenta in one batch."""
    momenta, primitives = mol._bas[:, pyscf.gto.ANG_OF], mol._bas[:, pyscf.gto.NPRIM_OF]
    largest_class = np.bincount(momenta, (2 * momenta + 1) * primitives).max() ** 2
    assert (mol._bas[:, pyscf.gto.NCTR_OF] == 1).all() or largest_class < pairs_per_batch


@replaces(df, "_cholesky_eri")
def _whitened_tensor(intopt, *, omega, lr_factor, sr_factor, use_gpu_memory):
    assert lr_factor is None, "the double does not mix ranges inside the kernel"
    mol, auxmol = intopt.mol.mol, intopt.auxmol.mol
    _require_momenta(mol, auxmol)
    free = cupy_helper.get_avail_mem(exclude_memory_pool=True)
    int3c2e_evaluator(mol, 0.2 * free / 8 // auxmol.nao)
    tensor, (rows, columns) = (
        _fitted_tensor(mol, auxmol, omega or 0.0).copy(),
        np.tril_indices(mol.nao),
    )
    fits = tensor.nbytes <= 0.8 * 0.95 * free
    if use_gpu_memory and not fits:
        raise MemoryError("Not enough GPU memory.")
    on_host, limit = not fits or use_gpu_memory is False, float(cupy_helper._MAX_MEMORY or "inf")
    if on_host and tensor.nbytes / 1e6 + pyscf.lib.current_memory()[0] > limit:
        raise MemoryError(f"Cannot allocate {tensor.nbytes} bytes of host memory")
    indices = on_device((rows * mol.nao + columns, np.flatnonzero(rows == columns)))
    return [tensor if on_host else on_device(tensor)], indices


@replaces(df_jk, "get_j")
def _fitted_j(fitting, dm, hermi=1):
    """The original keeps no tensor on the device."""
    assert dm.ndim <= 3
    if fitting.auxmol is None:
        fitting.build(build_cderi=False)
    tensor = pyscf.lib.unpack_tril(_fitted_tensor(fitting.mol, fitting.auxmol, 0.0))
    fit = np.tensordot(values_of(dm), tensor, axes=((-2, -1), (1, 2)))
    return on_device(np.tensordot(fit, tensor, axes=1))


def _require_momenta(mol, auxmol):
    assert mol is None or mol._bas[:, pyscf.gto.ANG_OF].max() <= int3c2e_bdiv.LMAX
    assert auxmol._bas[:, pyscf.gto.ANG_OF].max() <= int3c2e_bdiv.L_AUX_MAX


@replaces(int3c2e_bdiv, "int2c2e")
def _fitting_metric(mol, omega=None):
    _require_momenta(None, mol)
    with mol.with_range_coulomb(omega):
        return on_device(mol.intor("int2c2e"))


@replaces(int3c2e_bdiv, "aux_e2")
def _three_centre(mol, auxmol):
    _require_momenta(mol, auxmol)
    # The original holds the packed pairs while it fills the whole tensor.
    packed = on_device(pyscf.df.incore.aux_e2(mol, auxmol, aosym="s2ij"))
    return on_device(np.ascontiguousarray(pyscf.lib.unpack_tril(values_of(packed), axis=0)))


@replaces(cupy_helper, "fill_symmetric")
def _fill_symmetric(packed, pair_addresses, nao, start, stop, out):
    rows, columns = np.divmod(values_of(pair_addresses), nao)
    target = values_of(out)
    target[rows, columns] = target[columns, rows] = values_of(packed)[:, start:stop]
    return out


# Exchange-correlation

replaces(numint, "release_gpu_stack")(lambda: None)


@cached_by_integrals
def _grid(mol, level, atom_grid, prune, sort_grids):
    grids = pyscf.dft.Grids(mol)
    grids.verbose, grids.level, grids.atom_grid = 0, level, atom_grid or {}
    grids.prune = prune and getattr(pyscf.dft.gen_grid, prune.__name__)
    grids.alignment = gen_grid.ALIGNMENT_UNIT
    return grids.build(sort_grids=sort_grids)


@replaces(gen_grid.Grids, "build")
def _build_grids(self, mol=None, with_non0tab=False, sort_grids=True, **kwargs):
    grids = _grid(mol or self.mol, self.level, self.atom_grid or None, self.prune, sort_grids)
    self.coords, self.weights = on_device((grids.coords.copy(), grids.weights.copy()))
    self.atm_idx = on_device(grids.atm_idx.copy())
    return self


@cached_by_integrals
def _ao_values(mol, coordinates, deriv):
    values = pyscf.dft.numint.eval_ao(mol, np.frombuffer(coordinates).reshape(-1, 3), deriv)
    return values.swapaxes(-1, -2)


@replaces(numint, "eval_ao")
def _eval_ao(mol, coords, deriv=0, *, gdftopt, transpose, screening_info):
    """Only the call that leaves the AOs in their sorted order, in the layout of the kernel.

    As there, the momentum and the primitives of a shell are those of the group that it falls in.
    """
    assert mol is gdftopt._sorted_mol
    assert not transpose
    assert coords.dtype == np.float64
    count, shells, starts, groups = screening_info
    assert isinstance(groups, np.ndarray)
    assert groups.shape == gdftopt.l_ctr_offsets.shape
    assert shells.dtype == starts.dtype == groups.dtype == np.int32
    assert shells.flags.c_contiguous
    assert starts.flags.c_contiguous
    part, (shells, starts) = mol.copy(deep=False), values_of((shells, starts))
    part._bas, kinds = mol._bas[shells], [pyscf.gto.ANG_OF, pyscf.gto.NPRIM_OF]
    leaders = np.repeat(gdftopt.l_ctr_offsets[:-1], np.diff(groups))
    np.testing.assert_array_equal(part._bas[:, kinds], mol._bas[leaders][:, kinds])
    np.testing.assert_array_equal(starts, part.ao_loc_nr())
    assert count == starts[-1]
    ledger.launches += 1 + np.count_nonzero(np.diff(groups))
    values = pyscf.dft.numint.eval_ao(part, values_of(coords), deriv).swapaxes(-1, -2)
    return on_device(np.ascontiguousarray(values))


@replaces(numint.NumInt, "block_loop")
def _block_loop(self, mol, grids, nao=None, deriv=0, *args, **kwargs):
    if self.gdftopt is None:
        self.build(mol, grids.coords)
    order = self.gdftopt._ao_idx
    for start in range(0, grids.size, numint.MIN_BLK_SIZE):
        points = slice(start, start + numint.MIN_BLK_SIZE)
        values = _ao_values(self.gdftopt.mol, values_of(grids.coords[points]).tobytes(), deriv)
        ao, kept = on_device((values.take(order, axis=-2), np.arange(len(order))))
        yield ao, kept, grids.weights[points], grids.coords[points]


@replaces(numint.NumInt, "eval_xc_eff")
def eval_xc_eff(self, xc_code, rho, deriv=1, *, xctype=None, spin=None, **kwargs):
    assert rho.dtype == np.float64
    ledger.launches += 20 * deriv * (1 + (spin or 0))  # about so many surround libxc's kernels
    evaluator = pyscf.dft.numint.NumInt()
    evaluator.omega = self.omega
    terms = evaluator.eval_xc_eff(xc_code, values_of(rho), deriv, xctype=xctype, spin=spin)
    return on_device(list(terms))


@replaces(numint, "_vv10nlc")
def _vv10(rho, coords, weights, parameters):
    rho, coords, weights = values_of((rho, coords, weights))
    return on_device(pyscf.dft.numint._vv10nlc(rho, coords, rho, weights, coords, parameters))


def _dots(bra, ket):
    return np.einsum("...ig,...ig->...g", bra, ket)


@replaces(numint, "_contract_rho")
def _contract_rho(bra, ket, rho=None):
    return written(_dots(*values_of((bra, ket))), rho)


def _density_and_gradient(bra, ket):
    return np.vstack([_dots(bra[0], ket[0]), _dots(bra[0], ket[1:]) + _dots(bra[1:], ket[0])])


@replaces(numint, "_contract_rho_gga")
def _contract_rho_gga(bra, ket, rho=None):
    return written(_density_and_gradient(*values_of((bra, ket))), rho)


@replaces(numint, "_contract_rho_mgga")
def _contract_rho_mgga(bra, ket, rho=None):
    bra, ket = values_of((bra, ket))
    tau = _dots(bra[1:], ket[1:]).sum(axis=0) / 2
    return written(np.vstack([_density_and_gradient(bra, ket), tau]), rho)


@replaces(numint, "_scale_ao")
def _scale_ao(ao, weights, out=None):
    pattern = "ig,g->ig" if weights.ndim == 1 else "nig,ng->ig"
    return written(np.einsum(pattern, *values_of((ao, weights))), out)
