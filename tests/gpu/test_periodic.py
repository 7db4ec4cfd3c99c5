"""Cells on gpu4pyscf's periodic classes, against PySCF's answers."""

import io

import numpy as np
import pytest
from pyscf.pbc import df, dft, scf

from otr_gpu import audit, trust_region
from otr_gpu.device.arrays import to_device, to_host
from otr_gpu.surrogate.periodic import choice
from tests.cells import SMOOTH, WITH_P, cell_of, chain, mean_field
from tests.gpu.systems import ON_DEVICE, directions

pytestmark = [*ON_DEVICE, pytest.mark.filterwarnings("ignore:PBC.df is currently experimental")]

DEPENDENT = [*SMOOTH, [0, [0.1, 1.0]], [0, [0.06, 1.0]]]
FITTING = [[0, [2.2, 1.0]], [0, [0.9, 1.0]], [1, [1.0, 1.0]]]


@pytest.fixture
def dear_builds(monkeypatch):
    """So that a cell this small gets a surrogate."""
    monkeypatch.setattr(choice, "exact_build", lambda job: 1e16)


def pair_of(method, xc=None, kind="waves", **settings):
    """A mean field of PySCF, and gpu4pyscf's for the same energy."""
    if kind == "multigrid":  # it takes gradients by plane waves, which a coarse mesh would show
        settings.setdefault("cell", cell_of(mesh=[17] * 3))
    cpu = mean_field(method, xc, **settings)
    if kind == "fitted":
        cpu = cpu.density_fit(auxbasis=FITTING)
        if xc:
            cpu.grids.atom_grid = (15, 26)
    if kind == "multigrid":
        return cpu, cpu.to_gpu().multigrid_numint()
    gpu = cpu.to_gpu()
    if kind == "fitted":  # gpu4pyscf takes the nuclei from the mesh all the same
        core = mean_field(method, xc, **settings).get_hcore()
        cpu.get_hcore = lambda *args: core
    if kind == "rsjk":
        from gpu4pyscf.pbc.scf.rsjk import PBCJKMatrixOpt

        gpu.rsjk = PBCJKMatrixOpt(gpu.cell)
    return cpu, gpu


def metal(method, kmesh=(4, 1, 1), xc="lda"):
    cell = cell_of("H 0.1 0.1 0.1", np.diag([1.1, 2.6, 2.7]), mesh=[7, 11, 11])
    return mean_field(method, xc, cell, kmesh)


def assert_stationary_on_cpu(mf, cpu, tolerance=1e-7):
    assert (mf.converged, mf.result.stable) == (True, True)
    mo_coeff, mo_occ = mf.mo_coeff.get(), mf.mo_occ.get()
    assert cpu.energy_tot(cpu.make_rdm1(mo_coeff, mo_occ)) == pytest.approx(mf.e_tot, abs=tolerance)
    assert np.linalg.norm(cpu.get_grad(mo_coeff, mo_occ)) < mf.conv_tol**0.5


def assert_derivatives(point, step=1e-3):
    vectors = directions(point, 2)
    vectors = vectors if point.project is None else point.project(vectors)
    curvatures = to_host(point.hessian_product(vectors) @ vectors.T)
    assert curvatures[0, 1] == pytest.approx(curvatures[1, 0], abs=1e-6)
    above, below = (point.move(t * vectors[0]).value for t in (step, -step))
    slope = float(point.gradient @ vectors[0])
    assert (above - below) / (2 * step) == pytest.approx(slope, abs=2e-6)
    assert (above + below - 2 * point.value) / step**2 == pytest.approx(curvatures[0, 0], rel=1e-4)


def rough_point(mf):
    point = trust_region(mf).run(max_cycle=0).result.point
    step = 0.2 * directions(point, 1, seed=1)
    return point.move((step if point.project is None else point.project(step))[0])


CASES = [
    ("RHF", None, "waves"),
    ("UHF", None, "fitted"),
    ("RKS", "pbe0", "fitted"),
    ("UKS", "pbe", "multigrid"),
    ("UKS", "pbe0", "waves"),
    ("UHF", None, "rsjk"),
    ("KRHF", None, "rsjk"),
    ("KUHF", None, "waves"),
    ("KRHF", None, "fitted"),
    ("KRKS", "pbe", "multigrid"),
    ("KUKS", "tpss", "multigrid"),
    ("KRKS", "hse06", "waves"),
    ("KUKS", "r2scan", "waves"),
    ("KUKS", "camb3lyp", "fitted"),
    ("KRKS", "pbe", "fitted"),
]


@pytest.mark.parametrize(("method", "xc", "kind"), CASES)
def test_the_response_is_the_derivative(method, xc, kind):
    """Wherever gpu4pyscf allows it, the density breaks time reversal."""
    mf = pair_of(method, xc, kind)[1]
    if method[0] == "K":
        mf.time_reversal_symmetry = kind in ("multigrid", "rsjk")
    assert_derivatives(rough_point(mf))


@pytest.mark.parametrize(
    ("xc", "kind"), [(None, "waves"), ("tpssh", "waves"), (None, "fitted"), ("camb3lyp", "fitted")]
)
def test_builds_that_break_time_reversal_are_pyscf_s(xc, kind):
    cpu, gpu = pair_of("KRKS" if xc else "KRHF", xc, kind)
    point = rough_point(gpu.set(time_reversal_symmetry=False))
    assert point.build.builder.layout.breaks_time_reversal(point.determinant)
    expected = cpu.get_veff(cpu.cell, point.build.dm.get())
    assert point.build.veff.get() == pytest.approx(expected, abs=1e-6)


def test_a_slight_breaking_of_time_reversal_reaches_long_range_exchange():
    cpu, gpu = pair_of("KRKS", "camb3lyp", "fitted")
    dm, seen = cpu.get_init_guess() + 0j, []
    change = 5e-7 * np.eye(4) * np.array([0, 1, -1])[:, None, None]

    def respond(envs):
        like = envs["mo_coeff"]
        for own in (dm + change, dm):
            seen.append(gpu.get_k(gpu.cell, to_device(own, like), 1, gpu.kpts, omega=0.33).get())

    trust_region(gpu).run(time_reversal_symmetry=False, callback=respond, max_cycle=1)
    # PySCF has the same shortcut for a small change.
    expected = cpu.get_k(cpu.cell, 1e6 * change + 0j, omega=0.33) / 1e6
    assert seen[0] - seen[1] == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


@pytest.mark.parametrize(("method", "xc", "kind"), [CASES[n] for n in (0, 2, 3, 6, 7, 9, 11, 13)])
def test_the_minimum_on_a_surrogate_is_pyscf_s(dear_builds, cupy, method, xc, kind):
    cpu, gpu = pair_of(method, xc, kind)
    mf = trust_region(gpu).run()
    assert mf.result.surrogate.products
    assert_stationary_on_cpu(mf, cpu)
    assert ("within time reversal" in mf.result.scope) == (method[0] == "K")
    gpu.run()
    assert mf.e_tot == pytest.approx(gpu.e_tot, abs=3e-6)
    for ours, theirs in (
        (getattr(m, n) for m in (mf, gpu)) for n in ("mo_coeff", "mo_occ", "mo_energy")
    ):
        assert (type(ours), ours.shape, ours.dtype) == (cupy.ndarray, theirs.shape, theirs.dtype)
    assert mf.mo_energy.get() == pytest.approx(gpu.mo_energy.get(), abs=3e-3)


@pytest.mark.parametrize(
    ("method", "xc", "kmesh", "settings"),
    [
        ("UHF", None, None, {"spin": 2}),
        ("KUHF", None, (2, 1, 1), {"spin": 4}),
        ("KRKS", "pbe0", (1, 1, 1), {}),
        ("KRKS", "lda", (2, 2, 1), {"atom": "He 0 0 0", "basis": WITH_P, "pseudo": None}),
    ],
)
def test_gpu4pyscf_s_own_classes_without_a_surrogate(method, xc, kmesh, settings):
    from gpu4pyscf.pbc import dft, scf

    cpu = mean_field(method, xc, cell_of(**settings), kmesh)
    gpu = getattr(dft if xc else scf, method)(cpu.cell, *[cpu.kpts] * bool(kmesh))
    mf = trust_region(gpu.set(xc=xc) if xc else gpu, surrogate=False).run()
    assert_stationary_on_cpu(mf, cpu)
    assert mf.e_tot == pytest.approx(cpu.kernel(), abs=3e-6)


@pytest.mark.parametrize("kind", ["waves", "fitted", "multigrid"])
def test_conversions_keep_the_calculation(kind):
    cpu = pair_of("KRKS", "pbe", kind, kmesh=(2, 1, 1))[0]
    vars(cpu).pop("get_hcore", None)
    cpu = cpu.multigrid_numint() if kind == "multigrid" else cpu
    holder = cpu._numint if kind == "multigrid" else cpu.with_df
    if kind != "fitted":
        holder.mesh = [9, 9, 9]
    mf = trust_region(cpu, surrogate=False).to_gpu().run()
    assert mf.e_tot == pytest.approx(cpu.kernel(), abs=1e-4)
    back = mf.to_cpu()
    assert type(back._numint) is type(cpu._numint)
    assert np.array_equal((back._numint if kind == "multigrid" else back.with_df).mesh, holder.mesh)
    assert back.run().e_tot == pytest.approx(cpu.e_tot, abs=1e-6)
    assert (back.result.exact.points <= 2, back.result.surrogate.points) == (True, 0)


@pytest.mark.parametrize(("method", "kmesh"), [("KRKS", (3, 1, 1)), ("UKS", None)])
def test_dropped_functions(dear_builds, method, kmesh):
    cell = cell_of(basis=DEPENDENT, precision=1e-9)
    cpu, gpu = pair_of(method, "lda", "multigrid", cell=cell, kmesh=kmesh)
    mf = trust_region(gpu).run()
    gpu.run(conv_tol=1e-9)
    assert mf.e_tot == pytest.approx(gpu.e_tot, abs=1e-6)
    assert np.array_equal(mf.mo_energy.get() > 1e4, gpu.mo_energy.get() > 1e4)
    assert (mf.mo_energy.get() < 1e4).sum(axis=-1).min() < cell.nao
    ours, theirs = (
        one.Gradients().make_rdm1e(one.mo_energy, one.mo_coeff, one.mo_occ).get()
        for one in (mf, gpu)
    )
    overlap = cpu.get_ovlp()
    assert overlap @ (ours - theirs) @ overlap == pytest.approx(0 * ours, abs=1e-2)
    assert audit(gpu).internal.stable


def test_a_saddle_point_is_found_and_left(dear_builds):
    cpu, gpu = pair_of("KUKS", "pbe", cell=chain())
    expected = audit(cpu.run(init_guess_breaksym=0)).internal.lowest_eigenvalue
    found = audit(gpu := cpu.to_gpu())
    assert (found.stationary, found.internal.stable) == (True, False)
    assert found.internal.lowest_eigenvalue == pytest.approx(expected, rel=0.05)
    orbitals = trust_region(gpu).stability()[0]
    mf = trust_region(gpu)
    assert mf.kernel(orbitals, gpu.mo_occ) < cpu.e_tot - 1e-3
    assert_stationary_on_cpu(mf, cpu)


def test_moments_and_starts(dear_builds):
    cpu, gpu = pair_of("KUKS", "lda", cell=chain(2.4), kmesh=(2, 1, 1))
    mf = trust_region(gpu, moments=[-1, 1]).run()
    assert (mf.result.moments_kept, mf.result.moments[0] < -0.5) == (True, True)
    assert_stationary_on_cpu(mf, cpu)
    minima = trust_region(gpu, starts=5).run().result.minima
    assert sum(minimum.count for minimum in minima) == 5
    assert minima[0].energy == pytest.approx(mf.e_tot, abs=3e-6)


@pytest.mark.parametrize(
    ("method", "kmesh", "settings"),
    [("KRKS", (4, 1, 1), {}), ("KUKS", (4, 1, 1), {"fix_spin": True}), ("RKS", None, {})],
)
def test_smearing(dear_builds, method, kmesh, settings):
    cpu = metal(method, kmesh).smearing(0.05, **settings).set(conv_tol=1e-9)
    cpu.cell.spin = int(kmesh is None)
    mf = trust_region(cpu.to_gpu().multigrid_numint()).run()
    cpu.run()
    assert mf.result.stable
    assert (mf.e_free, mf.e_tot) == pytest.approx((cpu.e_free, cpu.e_tot), abs=3e-5)
    assert mf.mo_occ.get() == pytest.approx(np.array(cpu.mo_occ), abs=1e-3)
    assert mf.to_cpu().sigma == 0.05


def test_a_metal_may_break_time_reversal_if_that_is_switched_off():
    """One k-point is empty, which the exchange's contractions would not take."""
    cpu = trust_region(metal("KRHF", xc=None)).run()
    assert cpu.result.breaks_time_reversal
    with pytest.raises(ValueError, match="time_reversal_symmetry = False"):
        cpu.to_gpu().kernel(cpu.mo_coeff, cpu.mo_occ)
    confined = cpu.to_gpu().run()
    assert ("within time reversal" in confined.result.scope, confined.mo_occ.sum()) == (True, 4)
    assert confined.e_tot > cpu.e_tot + 1e-3
    mf = cpu.to_gpu().run(time_reversal_symmetry=False, mo_coeff=None)
    assert (mf.result.breaks_time_reversal, "time reversal" in mf.result.scope) == (True, False)
    assert mf.e_tot == pytest.approx(cpu.e_tot, abs=1e-6)


def test_it_is_still_that_mean_field(tmp_path):
    cpu, gpu = pair_of("KRKS", "pbe", kmesh=(2, 1, 1))
    mf = trust_region(gpu).run(
        chkfile=str(tmp_path / "cell.chk"), conv_tol=1e-10, stdout=io.StringIO(), verbose=5
    )
    band = cpu.cell.get_abs_kpts([[0.25, 0, 0]])
    expected = cpu.run(conv_tol=1e-10).get_bands(band)[0][0]
    assert mf.get_bands(band)[0][0].get() == pytest.approx(expected, abs=1e-4)
    assert mf.Gradients().make_rdm1e().get() == pytest.approx(
        cpu.Gradients().make_rdm1e(), abs=1e-4
    )
    assert scf.chkfile.load_scf(mf.chkfile)[1]["e_tot"] == mf.e_tot
    again = trust_region(gpu).run(chkfile=mf.chkfile, init_guess="chk")
    assert again.result.exact.points == 1
    assert trust_region(gpu).kernel(mf.make_rdm1()) == pytest.approx(mf.e_tot, abs=1e-9)


def test_dft_plus_u_gets_its_own_products(dear_builds):
    cell = cell_of()
    cpu = dft.KRKSpU(cell, cell.make_kpts((3, 1, 1)), xc="lda", U_idx=["H 1s"], U_val=[3.0])
    mf = trust_region(cpu.set(chkfile=None)).to_gpu().run()
    assert mf.result.verdict.hessian == "exact"
    assert_stationary_on_cpu(mf, cpu)
    with pytest.raises(NotImplementedError, match=r"DFT\+U"):
        mf.to_cpu()


def with_k_points(*scaled):
    return scf.KRHF(cell := cell_of(), cell.get_abs_kpts([[k, 0, 0] for k in scaled]))


def with_other(name, kind):
    mf = mean_field("KRHF")
    return mf.set(**{name: kind(mf.cell, mf.kpts)})


LITHIUM_HYDRIDE = {"atom": "Li 0 0 0; H 1.3 0 0"}
RUN_WRONG = {
    "other than a whole mesh": lambda: mean_field("KRHF", kmesh=(2, 1, 1), with_gamma_point=False),
    "through Gamma": lambda: scf.RHF(cell_of(), np.array([0.1, 0, 0])),
    "whole mesh": lambda: with_k_points(0, 1 / 4, 3 / 4),
    "order of make_kpts": lambda: with_k_points(0, 2 / 3, 1 / 3),
    "dimension = 2": lambda: mean_field("KRHF", cell=cell_of(dimension=2, a=np.diag([3, 3, 9]))),
    "some atoms only": lambda: mean_field(
        "KRHF", cell=cell_of(**LITHIUM_HYDRIDE, pseudo={"Li": "gth-pade"})
    ),
    "ECPs": lambda: mean_field(
        "KRHF", cell=cell_of("Na 0 0 0; H 1.3 0 0", pseudo=None, ecp={"Na": "lanl2dz"})
    ),
    "VV10": lambda: mean_field("RKS", "wb97m_v"),
    "vcut_sph": lambda: mean_field("KRHF").set(exxdiv="vcut_sph"),
    "angular momentum 7": lambda: mean_field("KRHF").density_fit(auxbasis=[[7, [1.0, 1.0]]]),
}
NOT_CONVERTED = {
    "KPoints": lambda: mean_field("KRKS", "lda", time_reversal_symmetry=True),
    "AFTDF": lambda: with_other("with_df", df.AFTDF),
    "MDF": lambda: with_other("with_df", df.MDF),
    "rsjk": lambda: mean_field("KRHF").jk_method("RS"),
}


@pytest.mark.parametrize("cause", RUN_WRONG | NOT_CONVERTED)
def test_what_gpu4pyscf_lacks_is_refused_before_any_work(spy, cause):
    from gpu4pyscf.pbc.gto import int1e

    cpu, overlaps = (RUN_WRONG | NOT_CONVERTED)[cause](), spy(int1e, "int1e_ovlp")
    with pytest.raises(NotImplementedError, match=f"not supported on the GPU: .*{cause}"):
        trust_region(cpu).to_gpu()
    if cause in RUN_WRONG:
        with pytest.raises(NotImplementedError, match=f"not supported on the GPU: .*{cause}"):
            trust_region(cpu.to_gpu()).run()
    assert not overlaps


@pytest.mark.parametrize("kind", ["multigrid", "rsjk"])
def test_builds_that_need_time_reversal_keep_it(kind):
    with pytest.raises(NotImplementedError, match=f"False with {kind}"):
        trust_region(pair_of("KRKS", "pbe0", kind)[1]).run(time_reversal_symmetry=False)


def test_gpu4pyscf_s_other_classes_are_refused():
    from gpu4pyscf.pbc import scf
    from gpu4pyscf.pbc.dft.kucdft import CDFT_KUKS

    cell = cell_of()
    with pytest.raises(NotImplementedError, match="periodic GHF"):
        trust_region(scf.KGHF(cell))
    with pytest.raises(NotImplementedError, match="constrained DFT"):
        trust_region(CDFT_KUKS(cell, np.zeros((1, 3)), charge_constraints=[[0], [1.1]]))


@pytest.mark.parametrize(
    "mf",
    [lambda: with_k_points(0, 2 / 3, 1 / 3), RUN_WRONG["some atoms only"]],
    ids=["order", "nuclei"],
)
def test_gpu4pyscf_s_core_hamiltonian_is_wrong_where_we_say(mf):
    cpu = mf()
    assert np.abs(cpu.to_gpu().get_hcore().get() - cpu.get_hcore()).max() > 1e-3


def test_k_points_may_be_wrapped_around():
    cpu, gpu = pair_of("KRHF", kind="fitted", wrap_around=True)
    assert_stationary_on_cpu(trust_region(gpu).run(), cpu)
