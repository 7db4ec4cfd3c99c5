"""What a verdict says of its scope, the look for a spin instability, and `check_external`."""

import io

import numpy as np
import pytest
from pyscf import scf

from benchmarks import dense
from otr_gpu import audit, trust_region
from otr_gpu.hosts.mean_field.checking.triplet import triplet_response_of
from otr_gpu.surrogate.triplet import with_triplet_response
from tests.molecules import (
    FORMS,
    TRIANGLE,
    displaced_point,
    hubbard_ring,
    mean_field,
    some_slow,
    surrogate_of,
)

TWISTED_ETHENE = (
    "C 0 0 0.73; C 0 0 -0.73; H 0 0.92 1.29;H 0 -0.92 1.29; H 0.92 0 -1.29; H -0.92 0 -1.29"
)
STRETCHED = "H; H 1 2.5"


def logged(mf, **options):
    ours = trust_region(mf, **options).run(verbose=3, stdout=io.StringIO())
    return ours, ours.stdout.getvalue()


def test_twisted_ethene_is_a_restricted_minimum_only_and_the_remedy_works():
    mf = mean_field("RKS", "b3lyp", atom=TWISTED_ETHENE)
    mf.grids.set(atom_grid={}, level=1)
    ours, log = logged(mf)
    assert (ours.result.stable, ours.result.spin_unstable, ours.result.external) == (True, True, {})
    assert "verified minimum among real restricted orbitals" in log
    assert "WARN: this closed shell has a spin instability" in log
    assert "follow_external=True" in log
    lower, log = logged(ours, follow_external=True)
    assert "WARN" not in log
    assert lower.result.scope == "among real unrestricted orbitals"
    assert (ours.e_tot, lower.e_tot) == pytest.approx((-78.418416, -78.470954), abs=2e-6)


@pytest.mark.parametrize(
    ("mf", "scope"),
    [
        (mean_field("ROHF"), "among real restricted open-shell orbitals"),
        (mean_field("GHF", **TRIANGLE), "among real generalized orbitals"),
        (mean_field("RHF").smearing(0.1), "among real restricted orbitals and occupations"),
        (
            mean_field("UHF", symmetry=True),
            "within the symmetry C2v, among real unrestricted orbitals",
        ),
    ],
)
def test_the_printed_verdict_names_its_scope(mf, scope):
    ours, log = logged(mf)
    assert (ours.result.scope, ours.result.spin_unstable) == (scope, None)
    assert f"verified minimum {scope} (" in log


def test_complex_orbitals_are_named():
    mf = mean_field("RHF")
    result = trust_region(mf).run(mf.get_init_guess() + 0j).result
    assert result.scope == "among complex restricted orbitals"


@pytest.mark.parametrize(
    ("method", "form"), [("RHF", "none"), ("RHF", "tensor"), ("RKS", "tensor")]
)
def test_a_gapped_molecule_gets_no_warning_for_a_few_cheap_products(method, form, offer):
    offer(form)
    mf = mean_field(method, "b3lyp")
    (ours, log), bare = logged(mf), trust_region(mf, check_spin=False).run().result
    assert (ours.result.spin_unstable, bare.spin_unstable, "WARN" in log) == (False, None, False)
    cheap, other = ("exact", "surrogate")[:: 1 if form == "none" else -1]
    assert 0 < getattr(ours.result, cheap).products - getattr(bare, cheap).products <= 6
    assert getattr(ours.result, cheap).points == getattr(bare, cheap).points
    assert getattr(ours.result, other) == getattr(bare, other)


@pytest.mark.parametrize(("method", "is_confirmed"), [("RHF", False), ("RKS", True)])
def test_only_a_coarse_grids_find_needs_an_exact_product(method, is_confirmed, offer):
    offer("tensor")
    mf = mean_field(method, atom=STRETCHED, basis="aug-cc-pvtz")
    mf = mf.set(grids=mf.grids.set(atom_grid={})) if is_confirmed else mf
    ours, bare = (trust_region(mf, check_spin=on).run().result for on in (True, False))
    assert (ours.spin_unstable, ours.exact.products - bare.exact.products) == (True, is_confirmed)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("xc", ["hf", "lda", "camb3lyp", "tpss", "wb97m-v"])
@pytest.mark.extended
def test_the_triplet_response_is_that_of_opposite_changes_of_the_two_spins(xc, form):
    mf = mean_field("RKS", xc, basis="sto-3g")
    point, exact = displaced_point(mf.PCM() if xc == "lda" else mf)
    determinant, occupied = point.determinant, point.determinant.occupied[0]
    left = np.random.default_rng(0).standard_normal((1, *occupied.shape)) / 10
    builder = surrogate_of(exact, form).builder
    both = builder.from_factors([occupied] * 2).response_of([occupied] * 2)([left, -left])
    cheap = with_triplet_response(builder.at(determinant)).response(determinant)([left])
    np.testing.assert_allclose(cheap[0], both[0], atol=2e-5)
    if form == FORMS[0]:
        free, change = mf.to_uks(), 1e-5 * (left[0] @ occupied.T + occupied @ left[0].T)
        densities = determinant.density + np.stack([change, -change])
        alpha, beta = free.get_veff(dm=densities)
        own = triplet_response_of(exact.mf)(determinant)([left])[0][0]
        np.testing.assert_allclose(own, (alpha - beta) @ occupied / 2e-5, atol=1e-4)


def random_closed_shell(seed):
    """Bonds about where the spins part, beside an atom with a wide gap."""
    random = np.random.default_rng(seed)
    bonds = [("H", "H", 1.3), ("Li", "H", 2.6), ("F", "H", 1.4), ("N", "N", 1.25), ("F", "F", 1.5)]
    bonds += [("C", "O", 1.4), ("B", "H", 1.3), ("Li", "Li", 2.9), ("Be", "O", 1.5)]
    first, second, length = bonds[random.integers(len(bonds))]
    atom = f"{first} 0 0 0; {second} 0 0 {length * random.uniform(0.8, 1.3)}; He 3 1 0"
    xc = str(random.choice(["", "", "pbe", "b3lyp", "bhandhlyp", "r2scan", "camb3lyp"]))
    settings = {"basis": "6-31g", "symmetry": bool(random.integers(2))}
    return mean_field("RKS" if xc else "RHF", xc, atom, **settings), random.choice(["none", *FORMS])


@pytest.mark.parametrize("seed", some_slow(range(120), *range(6, 120)))
@pytest.mark.extended
def test_the_look_agrees_with_the_dense_hessian(seed, offer):
    mf, form = random_closed_shell(seed)
    offer(form)
    ours = trust_region(mf).run()
    assert ours.result.stable
    hessian = dense.free_spin_hessian(ours.undo_trust_region())
    size = len(hessian) // 2
    lowest = np.linalg.eigvalsh(hessian[:size, :size] - hessian[:size, size:])[0]
    assert ours.result.spin_unstable == (lowest < -1e-4)


@pytest.mark.parametrize(
    "mf",
    [
        mean_field("RHF", atom=STRETCHED, symmetry=True),
        mean_field("RHF", atom=STRETCHED).density_fit().x2c(),
        mean_field("RKS", atom=STRETCHED).ddCOSMO(),
        hubbard_ring("RHF", sites=6),
    ],
    ids=["symmetry", "fitted", "solvent", "model"],
)
def test_the_instability_is_found_in_any_setting(mf):
    assert trust_region(mf).run().result.spin_unstable is True


@pytest.mark.parametrize("form", ["none", "tensor"])
@pytest.mark.parametrize("method", ["ROHF", "ROKS"])
@pytest.mark.parametrize("length", [0.74, 2.5])
def test_a_closed_shell_in_rohf_is_tested_as_in_rhf(method, form, length, offer):
    offer(form)
    mf = mean_field(method, atom=f"H; H 1 {length}", spin=0, charge=0, symmetry=form == "none")
    for options in ({}, {"check_external": True}):
        assert trust_region(mf, **options).run().result.spin_unstable is (length > 2)


def test_an_override_is_not_asked_about_unpaired_spins():
    mf = mean_field("RHF", atom=STRETCHED)
    mf.get_veff = lambda mol, dm, *_: scf.hf.get_veff(mol, dm)
    ours, log = logged(mf)
    assert (ours.result.stable, ours.result.spin_unstable, "WARN" in log) == (True, None, False)
    with pytest.raises(NotImplementedError, match="overridden get_veff"):
        trust_region(mf, check_external=True).run()


@pytest.mark.parametrize(
    ("mf", "stable", "spin_unstable"),
    [
        (mean_field("RHF"), {"unrestricted": True, "complex": True}, False),
        (
            mean_field("RHF", atom=STRETCHED, symmetry=True),
            {"symmetry": True, "unrestricted": False, "complex": True},
            True,
        ),
        (mean_field("UHF", **TRIANGLE), {"generalized": False, "complex": True}, None),
    ],
)
def test_check_external_records_every_verdict_and_follows_none(mf, stable, spin_unstable):
    ours, log = logged(mf, check_external=True)
    result, plain = ours.result, trust_region(mf).run()
    assert {name: verdict.stable for name, verdict in result.external.items()} == stable
    assert (result.stable, result.followed, result.spin_unstable) == (True, (), spin_unstable)
    assert (type(ours), ours.e_tot) == (type(plain), pytest.approx(plain.e_tot, abs=1e-9))
    assert ("spin instability" in log, "real -> complex: stable" in log) == (
        bool(spin_unstable),
        True,
    )
    for name, verdict in audit(plain).external.items():
        assert result.external[name].lowest_eigenvalue == pytest.approx(
            verdict.lowest_eigenvalue, abs=1e-4
        )


def test_no_external_claim_is_made_without_a_minimum():
    for options, settings in (
        ({"check_external": True}, {"max_cycle": 1}),
        ({"stability": False}, {}),
    ):
        result = trust_region(mean_field("RHF"), **options).run(**settings).result
        assert (result.external, result.spin_unstable) == ({}, None)


@pytest.mark.parametrize(
    ("mf", "options", "error", "message"),
    [
        (mean_field("RHF"), {"check_external": "yes"}, ValueError, "True or False"),
        (mean_field("RHF"), {"stability": False}, ValueError, "needs the stability check"),
        (mean_field("RHF").smearing(0.1), {}, NotImplementedError, "with smearing"),
        (mean_field("UHF"), {"excited": True}, NotImplementedError, "with an excited state"),
    ],
)
def test_check_external_is_refused_where_it_has_no_meaning(mf, options, error, message):
    with pytest.raises(error, match=message):
        trust_region(mf, **{"check_external": True, **options}).run()
