"""The ASE calculator, against PySCF, finite differences and ASE's own drivers."""

import numpy as np
import pyscf
import pytest
from ase import Atoms, units
from ase.calculators.calculator import SCFError
from ase.io import read
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS

from otr_gpu.ase import TrustRegion
from tests.cli.samples import MN2O


def water(**parameters):
    positions = [(0, 0.02, 0), (0.1, -0.76, 0.59), (0, 0.8, 0.55)]
    return Atoms("OH2", positions, calculator=TrustRegion(**{"basis": "sto-3g", **parameters}))


def test_energy_forces_and_dipole_are_those_of_pyscf():
    atoms = water()
    mol = pyscf.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), verbose=0)
    mf = mol.RHF().run(conv_tol=1e-12)
    forces = -mf.nuc_grad_method().kernel() * units.Hartree / units.Bohr
    assert atoms.get_potential_energy() == pytest.approx(mf.e_tot * units.Hartree, abs=1e-7)
    first = atoms.calc.mf
    np.testing.assert_allclose(atoms.get_forces(), forces, atol=1e-4)
    np.testing.assert_allclose(atoms.get_dipole_moment(), mf.dip_moment() * units.Debye, atol=1e-5)
    assert atoms.calc.mf is first


@pytest.mark.parametrize(
    "parameters",
    [
        {"xc": "pbe", "grid_level": 0},
        {"charge": 1, "method": "rohf"},
        *(
            pytest.param(parameters, marks=pytest.mark.slow)
            for parameters in (
                {"charge": 1, "xc": "b3lyp-d3bj", "grid_level": 1, "density_fit": True},
                {"charge": 1, "xc": "pbe0", "grid_level": 1, "method": "rohf"},
                {"solvent": "water"},
                {"solvent": "water", "solvent_model": "smd", "xc": "pbe", "grid_level": 1},
                {"x2c": True},
            )
        ),
    ],
    ids=str,
)
def test_forces_are_the_slope_of_the_energy(parameters):
    atoms, direction = water(**parameters), np.random.default_rng(0).standard_normal((3, 3))
    slope, start, energies = -np.vdot(atoms.get_forces(), direction), atoms.get_positions(), []
    for step in (1e-4, -1e-4):
        atoms.positions = start + step * direction
        energies.append(atoms.get_potential_energy())
    assert slope == pytest.approx((energies[0] - energies[1]) / 2e-4, abs=2e-4)


def test_an_optimizer_finds_the_known_bond_length(tmp_path):
    """Szabo and Ostlund give 1.346 bohr for H2 in STO-3G."""
    atoms = Atoms("H2", [(0, 0, 0), (0, 0, 0.8)], calculator=TrustRegion(basis="sto-3g"))
    assert BFGS(atoms, logfile=None, trajectory=str(tmp_path / "a.traj")).run(fmax=1e-3, steps=20)
    assert atoms.get_distance(0, 1) / units.Bohr == pytest.approx(1.346, abs=5e-4)
    assert read(tmp_path / "a.traj").get_potential_energy() == atoms.get_potential_energy()


def test_dynamics_conserves_energy_and_reuses_orbitals():
    atoms = water()
    start, cold = atoms.get_total_energy(), atoms.calc.mf.result.history[0].value
    VelocityVerlet(atoms, 0.2 * units.fs).run(6)
    assert abs(atoms.get_total_energy() - start) < 0.01 * atoms.get_kinetic_energy()
    assert atoms.calc.mf.result.history[0].value - atoms.calc.mf.e_tot < 1e-4
    assert cold - start / units.Hartree > 1e-2


def test_charge_and_spin_come_from_the_parameters_or_else_the_atoms():
    atoms = water()

    def state():
        atoms.get_potential_energy()
        return atoms.calc.mf.mol.charge, atoms.calc.mf.mol.spin

    assert state() == (0, 0)
    atoms.set_initial_magnetic_moments([2, 0, 0])
    assert state() == (0, 2)
    atoms.set_initial_charges([0, 1, 1])
    assert state() == (2, 2)
    atoms.info = {"charge": 1, "multiplicity": 2}
    assert state() == (1, 1)
    atoms.calc.set(charge=0, multiplicity=1)
    assert state() == (0, 0)


def chain(magmoms, **parameters):
    positions, calculator = (
        [(0, 0, 2.4 * n) for n in range(4)],
        TrustRegion(basis="sto-3g", **parameters),
    )
    return Atoms("H4", positions, magmoms=magmoms, calculator=calculator)


def test_the_initial_moments_choose_the_state_of_a_manganese_dimer():
    positions, calculator = (
        [(0, 0, 1.8), (0, 0, -1.8), (0, 0, 0)],
        TrustRegion(basis="lanl2dz", charge=2),
    )
    atoms = Atoms("Mn2O", positions, magmoms=[5, -5, 0], calculator=calculator)
    assert atoms.get_magnetic_moments() == pytest.approx([5, -5, 0], abs=0.1)
    assert atoms.get_potential_energy() / units.Hartree == pytest.approx(MN2O, abs=1e-6)
    mf = atoms.calc.mf
    np.testing.assert_allclose(atoms.get_charges(), mf.mulliken_pop(verbose=0)[1], atol=1e-10)
    assert (atoms.get_charges().sum(), atoms.get_magnetic_moment()) == pytest.approx((2, 0))


@pytest.mark.filterwarnings("error::UserWarning")
def test_moments_last_along_a_path_until_they_are_changed():
    atoms = chain(None)
    for moments in ([1, 1, -1, -1], [-1, 1, -1, 1], [-1, -1, -1, 1], [[0, 0, 1]] * 4):
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(moments)
        for _ in range(2):
            atoms.positions[0, 2] -= 0.02
            expected = np.array(moments).reshape(4, -1)[:, -1]
            assert atoms.get_magnetic_moments() == pytest.approx(expected, abs=0.1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("symbols", "magmoms", "method"),
    [("OH", [0.5, 0.5], None), ("OH", [1, 0], "rohf"), ("HN", [2, 0], None)],
)
def test_moments_that_only_give_a_multiplicity_get_no_warning(symbols, magmoms, method):
    calculator = TrustRegion(basis="sto-3g", method=method)
    atoms = Atoms(symbols, [(0, 0, 0), (0, 0, 1)], magmoms=magmoms, calculator=calculator)
    assert atoms.get_magnetic_moment() == pytest.approx(sum(magmoms))


@pytest.mark.parametrize(
    ("magmoms", "parameters", "scale", "warning"),
    [
        (None, {}, 1, "has a spin instability"),
        ([1, -1, 1, -1], {}, 0.3, "lost the pattern of the initial magnetic moments"),
        ([1, -1, 1, -1], {"method": "rhf"}, 0.3, "not used: moments cannot be combined with"),
        ([1, -1, 1, -1], {"multiplicity": 3}, 1, "not used: their sum does not fit"),
    ],
)
def test_another_state_than_was_meant_gets_a_warning(magmoms, parameters, scale, warning):
    atoms = chain(magmoms, **parameters)
    atoms.positions *= scale
    with pytest.warns(UserWarning, match=warning):
        atoms.get_potential_energy()


def test_another_programs_key_for_the_spin_is_not_ignored_in_silence():
    atoms = water()
    atoms.info["spin"] = 3
    with pytest.warns(UserWarning, match="'spin'.* is not read; pass multiplicity="):
        atoms.get_potential_energy()


def test_one_calculator_serves_different_molecules():
    atoms, helium = water(), Atoms("He")
    atoms.get_forces()
    helium.calc = atoms.calc
    assert helium.get_potential_energy() / units.Hartree == pytest.approx(-2.807784, abs=1e-6)


def test_what_is_no_minimum_gives_no_energy():
    atoms = water(max_cycle=1)
    for _ in range(2):
        with pytest.raises(SCFError, match="out of iterations"):
            atoms.get_forces()


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="did you mean density_fit"):
        water(densityfit=True)
    with pytest.raises(ValueError, match="method must be one of"):
        water(method="mp2")
    with pytest.raises(ValueError, match="a basis is required"):
        water(basis=None)
    with pytest.raises(ValueError, match="the charge must be an integer"):
        water(charge=0.5).get_forces()
    atoms = water()
    atoms.pbc = True
    with pytest.raises(NotImplementedError, match="periodic"):
        atoms.get_forces()


@pytest.mark.parametrize("parameters", [{"smearing": 0.2}, {"excite": "HOMO:LUMO"}])
def test_forces_belong_to_the_free_energy_and_to_the_excited_state(parameters):
    atoms, step = water(**parameters), 1e-3
    force, energies = atoms.get_forces()[1, 1], []
    assert abs(atoms.get_potential_energy() - water().get_potential_energy()) > 0.1
    for shift in (step, -2 * step):
        atoms.positions[1, 1] += shift
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert force == pytest.approx((energies[1] - energies[0]) / (2 * step), abs=1e-3)
    expected = getattr(atoms.calc.mf, "e_zero", atoms.calc.mf.e_tot)
    assert atoms.get_potential_energy() == pytest.approx(expected * units.Hartree)
