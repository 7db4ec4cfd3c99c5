"""Each flag does what the same setting does in PySCF, and a mistake gets one clear line."""

import pyscf
import pytest
from pyscf.solvent import smd
from threadpoolctl import threadpool_info

from otr_gpu.cli.running.calculation import Calculation
from otr_gpu.jobs import molecule
from otr_gpu.jobs.settings import GUESSES, Settings
from otr_gpu.jobs.structure import Atom, Structure
from tests.cli.samples import EXAMPLES, WATER, WATER_ENERGY

HYDROGEN_FLUORIDE = "H 0 0 0\nF 0 0 0.92\n"


def with_solvent(mf, **settings):
    mf.with_solvent.set(**settings)
    return mf


def on_grid(mf, level):
    mf.grids.level = level
    return mf


@pytest.mark.parametrize(
    ("flags", "state", "expected"),
    [
        ("", {}, lambda mol: mol.RHF()),
        ("--charge 1", {"charge": 1, "spin": 1}, lambda mol: mol.UHF()),
        ("--spin 2 --method ROHF", {"spin": 2}, lambda mol: mol.ROHF()),
        ("--multiplicity 3", {"spin": 2}, lambda mol: mol.UHF()),
        ("--xc pbe --grid-level 0", {}, lambda mol: on_grid(mol.RKS(xc="pbe"), 0)),
        ("--xc pbe0-d3bj --grid-level 0", {}, lambda mol: on_grid(mol.RKS(xc="pbe0-d3bj"), 0)),
        ("--density-fit", {}, lambda mol: mol.RHF().density_fit()),
        ("--density-fit --auxbasis weigend", {}, lambda mol: mol.RHF().density_fit("weigend")),
        ("--x2c", {}, lambda mol: mol.RHF().x2c()),
        ("--solvent DMSO", {}, lambda mol: with_solvent(mol.RHF().PCM(), eps=46.826)),
        pytest.param(
            "--solvent 2.5 --solvent-model ief-pcm",
            {},
            lambda mol: with_solvent(mol.RHF().PCM(), eps=2.5, method="IEF-PCM"),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "--solvent toluene --solvent-model smd",
            {},
            lambda mol: mol.RHF().SMD(smd.SMD(mol, "toluene")),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "--solvent 4 --solvent-model ddcosmo",
            {},
            lambda mol: with_solvent(mol.RHF().ddCOSMO(), eps=4),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_result_is_that_of_pyscf(scf, flags, state, expected):
    outcome = scf("--json", *flags.split(), text=HYDROGEN_FLUORIDE)
    result = outcome.json
    mf = expected(pyscf.M(atom=HYDROGEN_FLUORIDE, basis="6-31g", verbose=0, **state)).run()
    assert (outcome.status, result["converged"], result["stable"]) == (0, True, True)
    assert result["energy"] == pytest.approx(mf.e_tot, abs=1e-7)
    assert result["spin_square"] == pytest.approx(mf.spin_square()[0], abs=1e-4)
    assert "|g|" in outcome.err


def test_each_guess_starts_elsewhere_and_ends_alike(scf):
    results = [scf("--json", "--guess", guess.upper()).json for guess in GUESSES]
    assert len({round(result["history"][0]["energy"], 6) for result in results}) == len(GUESSES)
    assert [result["energy"] for result in results] == pytest.approx([WATER_ENERGY] * 5, abs=1e-8)


@pytest.mark.parametrize(("flags", "group"), [([], "C2v"), (["cs"], "Cs")])
def test_the_verdict_names_the_symmetry(scf, flags, group):
    out = scf("--symmetry", *flags).out
    assert f"verified minimum within the symmetry {group}" in out
    assert f"{WATER_ENERGY:.7f}"[:-1] in out


def test_a_warning_of_the_solver_reaches_the_user(scf):
    outcome = scf("--json", "--symmetry", "--basis", "6-31g*", text="O 0 0 0\nH 0 0 0.97\n")
    assert "use an Abelian subgroup" in " ".join(outcome.json["warnings"])
    assert outcome.err.count("use an Abelian subgroup") == 1


def test_the_tolerances_decide_where_a_run_ends(scf):
    loose = scf("--json", "--conv-tol", "1e-3").json["history"][-1]["gradient_norm"]
    tight = scf("--json", "--conv-tol-grad", "1e-9").json["history"][-1]["gradient_norm"]
    assert tight < 1e-9 < 1e-4 < loose < 1e-3**0.5


def test_only_a_verified_minimum_exits_with_zero(scf):
    outcome = scf("--json", "--max-cycle", "1")
    assert (outcome.status, outcome.json["converged"], outcome.json["stable"]) == (1, False, False)
    assert not outcome.json["warnings"]


@pytest.mark.parametrize("threads", [1, 2])
def test_threads_and_memory_hold_during_the_run(scf, monkeypatch, threads):
    seen, optimized, before = [], Calculation._optimized, threadpool_info()

    def watched(self):
        seen.append((pyscf.lib.num_threads(), max(p["num_threads"] for p in threadpool_info())))
        seen.append(mf := optimized(self))
        return mf

    monkeypatch.setattr(Calculation, "_optimized", watched)
    assert scf("--threads", threads, "--max-memory", "1.5GB", text="He 0 0 0").status == 0
    assert (seen[0], seen[1].max_memory) == ((threads, threads), 1500)
    assert all(pool in threadpool_info() for pool in before)


def test_a_basis_brings_its_ecp_and_says_so(scf):
    outcome = scf("--basis", "def2-svp", text="2\n\nH 0 0 0\nI 0 0 1.6\n")
    assert outcome.status == 0
    assert "26 electrons" in outcome.out
    assert "ECP of def2-svp for I" in outcome.out


@pytest.mark.parametrize(
    ("basis", "element", "electrons"),
    [
        ("aug-cc-pvdz-pp", "Cu", 19),
        ("cc-pwcvdz-pp", "Ag", 19),
        ("def2-mtzvp", "I", 25),
        ("def2-mtzvp", "O", 8),
        ("unc-def2-tzvp", "I", 25),
        ("unc-cc-pvdz", "O", 8),
        ("lanl2dz", "U", 14),
        ("ccecp-cc-pvdz", "O", 6),
        ("ccecp-he-aug-cc-pvdz", "Cl", 15),
        ("bfd-vdz", "O", 6),
        ("sto-3g", "I", 53),
        ("ano-rcc", "Pb", 82),
        ("cc-pvtz-dk", "Au", 79),
    ],
)
def test_every_family_of_valence_bases_gets_its_ecp(basis, element, electrons):
    atom = Structure((Atom(element, (0, 0, 0), ""),), "")
    assert molecule.build_molecule(atom, Settings(basis)).nelectron == electrons


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--spin 1", "input.xyz:1: spin 1 does not fit 10 electrons"),
        ("--multiplicity 0", "at least 1"),
        ("--multiplicity 3 --spin 2", "not allowed with"),
        ("--spin 2 --method rhf", "use the method rohf or uhf"),
        ("--charge -30", "more electrons than the basis holds"),
        ("--charge 10", "no electrons"),
        ("--charge -100000000000000000000", "more electrons than the basis holds"),
        ("--frame 2", "there is no frame 2"),
        ("--frame 0", "there is no frame 0"),
        ("--basis nonsense", "basis 'nonsense' is unknown"),
        ("--basis def2-tzpv", "did you mean def2-tzvp"),
        ("--basis aug-cc-pdvz", "aug-cc-pvdz"),
        ("--basis 6-31gg", "is unknown"),
        ("--basis cc-pvdz-pp", "has no functions for H"),
        ("--basis gth-dzvp", "no core functions for O"),
        ("--density-fit --auxbasis weigand", "did you mean weigend"),
        ("--auxbasis weigend", "no effect without density-fit"),
        ("--xc b3lpy", "unknown functional 'b3lpy'; did you mean b3lyp"),
        ("--xc b3lyp-d3", "write a name like b3lyp-d3bj"),
        ("--xc B3LYP-D3(BJ)", "write a name like b3lyp-d3bj"),
        ("--xc mgga_x_tb09,lda_c_pw", "only a potential"),
        ("--xc 99999", "unknown functional"),
        ("--xc ,", "xc must be a name"),
        ("--xc lda-d3bj", "the dispersion of lda-d3bj failed"),
        ("--solvent metanol", "did you mean methanol"),
        ("--solvent 0.5", "above 1"),
        ("--solvent 5 --solvent-model smd", "needs the name"),
        ("--symmetry d2h", "PySCF finds C2v"),
        ("--symmetry nonsense", "PySCF finds C2v"),
        ("--guess sad", "--guess must be one of minao"),
        ("--conv-tol nan", "conv-tol must be a positive finite number"),
        ("--max-cycle 0", "max-cycle must be an integer from 1"),
        ("--threads 0", "threads must be an integer from 1"),
        ("--max-memory lots", "a size like 4000 or 8GB"),
        ("--dens", "unrecognized arguments"),
    ],
)
def test_a_mistake_gets_one_clear_line(scf, flags, message):
    outcome = scf("--json", *flags.split())
    outcome.assert_refused(message)
    assert not outcome.out


def test_overlapping_atoms_are_both_named(scf):
    outcome = scf(text=WATER.replace("-0.757", "0.757"))
    outcome.assert_refused("input.xyz:5: this atom overlaps the one at input.xyz:4")


def test_too_many_basis_functions_are_refused_before_any_integral(scf):
    lattice = "".join(f"C {i % 20 * 1.5} {i // 20 * 1.5} 0\n" for i in range(400))
    outcome = scf("--basis", "cc-pvqz", text=lattice)
    outcome.assert_refused("22000 basis functions are more than the limit of 20000")


def test_too_little_memory_shows_before_the_symmetry_is_set_up(scf, monkeypatch):
    monkeypatch.setattr(pyscf.gto.Mole, "_build_symmetry", lambda _: 1 / 0)
    outcome = scf("--basis", "cc-pvtz", "--symmetry", "--max-memory", "0.1")
    outcome.assert_refused("58 basis functions need at least")


def test_an_excited_state_prints_nothing_on_standard_error(scf, monkeypatch):
    monkeypatch.setattr(pyscf.lib.misc, "_warn_once_registry", {})
    outcome = scf("--basis", "sto-3g", "--excite", "HOMO:LUMO")
    assert (outcome.status, outcome.err) == (0, "")


def test_a_missing_file(command):
    command("scf", "none.xyz", "--basis", "sto-3g").assert_refused("cannot read none.xyz")


def test_a_missing_dispersion_package_is_bad_input(scf, monkeypatch):
    def missing(*_):
        raise RuntimeError("dftd3 not available")

    monkeypatch.setattr("pyscf.scf.hf.SCF.get_dispersion", missing)
    scf("--xc", "b3lyp-d3bj").assert_refused("pyscf-dispersion")


def test_a_fault_is_not_mistaken_for_a_result(scf, monkeypatch):
    monkeypatch.setattr(Calculation, "_optimized", lambda self: {}["missing"])
    outcome = scf()
    assert outcome.status == 3
    assert "KeyError: 'missing'" in outcome.err


def test_help_imports_no_chemistry_package(installed):
    outcome = installed.run("batch", "--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split()[-1].partition(".")[0] for line in outcome.err.splitlines()}
    assert (outcome.status, "otr_gpu" in imported, "--scheduler" in outcome.out) == (0, True, True)
    assert not imported & {"pyscf", "gpu4pyscf", "cupy", "ase", "rdkit", "dask", "h5py", "scipy"}


def test_the_installed_command_names_a_mistake(installed):
    outcome = installed.run("scf", "-", "--basis", "sto-3g", stdin=WATER.replace(".", ",").encode())
    outcome.assert_refused("<stdin>:4: '-0,757' is not a coordinate")


@pytest.mark.slow
def test_the_installed_command_solves_the_readmes_molecule(installed):
    outcome = installed.run(
        "scf", EXAMPLES / "crc.xyz", "--basis", "cc-pvtz", "--spin", 2, "--json"
    )
    assert outcome.status == 0
    assert outcome.json["energy"] == pytest.approx(-1081.0930297, abs=2e-7)
