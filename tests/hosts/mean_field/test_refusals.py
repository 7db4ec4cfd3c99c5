import numpy as np
import pytest
from pyscf import gto, qmmm, scf, sgx, solvent
from pyscf.pbc import gto as pbc_gto

from otr_gpu import trust_region
from tests.molecules import mean_field


def periodic(_):
    return pbc_gto.M(atom="He 0 0 0", a=4 * np.eye(3), basis="sto-3g", verbose=0).GHF()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (periodic, "periodic GHF"),
        (lambda mol: sgx.sgx_fit(mol.RHF()), "seminumerical"),
        (lambda mol: mol.DHF(), "four-component"),
        (lambda mol: solvent.PCM(mol.GHF()), "solvents do not work with GHF"),
        (lambda mol: qmmm.mm_charge(mol.GHF(), [(3, 0, 0)], [1]), "QM/MM does not work with GHF"),
        (lambda mol: scf.X2C(mol), "spinor"),
        (lambda mol: scf.addons.frac_occ(mol.RHF()), "get_occ"),
    ],
)
def test_an_unsupported_object_is_named(make, message):
    with pytest.raises(NotImplementedError, match=message):
        trust_region(make(mean_field("RHF").mol))


def test_what_is_added_after_wrapping_is_refused_too():
    with pytest.raises(NotImplementedError, match="get_occ"):
        scf.addons.frac_occ(trust_region(mean_field("RHF"))).kernel()


def test_something_else_than_a_mean_field():
    with pytest.raises(TypeError, match="needs a PySCF mean field"):
        trust_region(mean_field("RHF").mol)


def test_an_unknown_option_is_refused_at_once():
    with pytest.raises(TypeError, match="did you mean 'surrogate'"):
        trust_region(mean_field("RHF"), surogate=False)


def test_a_spin_that_does_not_fit():
    mf = mean_field("UHF", spin=0)
    mf.mol.spin = 1
    with pytest.raises(ValueError, match="spin 1 does not fit 10 electrons"):
        trust_region(mf).kernel()
    with pytest.raises(ValueError, match="use ROHF or UHF"):
        trust_region(scf.hf.RHF(mean_field("UHF").mol)).kernel()


def test_more_electrons_than_the_basis_holds():
    mol = gto.M(atom="He 0 0 0", basis="sto-3g", spin=2, verbose=0)
    with pytest.raises(ValueError, match="more electrons than the basis holds"):
        trust_region(mol.UHF()).kernel()


@pytest.mark.parametrize(
    ("name", "value"), [("conv_tol", -1), ("conv_tol_grad", np.nan), ("max_cycle", 1.5)]
)
def test_a_bad_setting(name, value):
    with pytest.raises(ValueError, match=name):
        trust_region(mean_field("RHF")).run(**{name: value})


FILLED = np.array([2.0] * 5 + [0.0] * 8)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"dm0": np.eye(4)}, r"dm0 has shape \(4, 4\)"),
        ({"dm0": np.full((13, 13), np.nan)}, "finite"),
        ({"mo_coeff": np.eye(12), "mo_occ": FILLED}, "shapes"),
        ({"mo_coeff": np.eye(13), "mo_occ": FILLED * 0.9}, "fractional"),
        ({"mo_coeff": np.eye(13), "mo_occ": FILLED * 0 + 2}, "electrons"),
        ({"mo_coeff": np.ones((13, 13)), "mo_occ": FILLED}, "linearly dependent"),
        ({"mo_coeff": np.eye(13), "mo_occ": FILLED, "dm0": np.eye(13)}, "not both"),
    ],
)
def test_a_bad_start_is_named_and_nothing_is_lost(start, message):
    ours = trust_region(mean_field("RHF")).run()
    orbitals = ours.mo_coeff
    with pytest.raises(ValueError, match=message):
        ours.kernel(**start)
    assert ours.mo_coeff is orbitals
    assert ours.result.stable


def test_orbitals_without_the_molecules_symmetry():
    orbitals = np.random.default_rng(0).standard_normal((13, 13))
    with pytest.raises(ValueError, match="lack the symmetry C2v"):
        trust_region(mean_field("RHF", symmetry=True)).kernel(orbitals, FILLED)
