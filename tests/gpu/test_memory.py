"""The memory formulas against the double's peak, and the way on when the device is full."""

import gc
import io
import re
from pathlib import Path

import pytest

import otr_gpu
from benchmarks import cases, gpu_counts
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.fitting_bases import own_fitting_basis, small_basis
from otr_gpu.hosts.mean_field.levels.planning import Planner, best_choice
from otr_gpu.solver.options import Options
from otr_gpu.surrogate import choice, costs
from otr_gpu.surrogate.machines import Batches
from tests.gpu.systems import ON_DEVICE, mean_field

pytestmark = ON_DEVICE

ETHANE = {"atom": cases.alkane(2)["atom"], "basis": "cc-pvdz"}


@pytest.fixture(scope="module")
def energy():
    return mean_field("RHF").run(conv_tol=1e-11).e_tot


def leave_free(double, size):
    gc.collect()
    double.memory.peak = double.memory.used
    double.memory.capacity = double.memory.used + int(size)


def run_logged(mf, **options):
    """Return the finished mean field, and the surrogates that its log names."""
    mf = otr_gpu.trust_region(mf, **options).run(verbose=4, stdout=io.StringIO())
    return mf, re.findall(r"^surrogate: (\w+)", mf.stdout.getvalue(), re.MULTILINE)


def planned_bytes(mf, **options):
    """Return the free memory that the best plan asks for."""
    exact = ExactBuilder(mf)
    plan = Planner(exact, False).choose(1e12, Options(**options))[0].plan
    return 1e9 * float(exact.backend.memory_advice(mf, plan.peak_bytes).split()[0]) * 1.01


@pytest.mark.parametrize("form", ["none", "tensor", "hypercontracted"])
@pytest.mark.parametrize(
    ("method", "fitted"),
    [("RHF", False), ("ROHF", True), pytest.param("UKS", False, marks=pytest.mark.slow)],
)
def test_the_estimate_suffices_without_waste(double, offer, method, fitted, form):
    offer(form)
    mf = mean_field(method, fitted, **ETHANE).to_gpu()
    needed = planned_bytes(mf)
    leave_free(double, needed + 16 * mf.mol.nao**2 * 4)  # the one-electron matrices come first
    before = double.memory.used
    mf, tried = run_logged(mf)
    assert mf.result.stable
    assert tried == [form.replace("tensor", "fitted")]
    assert double.memory.peak - before > needed / 4


def test_the_run_after_the_set_up_follows_the_formula(double):
    """At thousands of functions this part decides, and it goes with the square of the size."""
    mf = mean_field("RHF", atom=cases.alkane(3)["atom"], basis="cc-pvdz")
    _, job, resolution = gpu_counts.plan_for(mf)
    design = choice.designs_for(job)[2]
    formula = costs.optimizer_bytes(job.size, design, 20)
    formula += costs.surrogate_bytes(job, design, Batches())[1]
    plan = choice.Plan(design, 0, 0, 0, 16 * 20 * job.size.parameters)
    assert 0.7 * formula < gpu_counts.count_run(mf, plan, job, resolution).peak_bytes < formula


@pytest.mark.parametrize(("room", "on_device"), [(0.5, False), (1.5, True)])
def test_the_users_tensor_never_displaces_the_surrogate(cupy, double, offer, room, on_device):
    mf = mean_field("RHF", fitted=True, **ETHANE).to_gpu()
    offer("tensor")
    tensor = 4 * mf.mol.nao**2 * own_fitting_basis(mf).nao / 0.8
    leave_free(double, planned_bytes(mf) + room * tensor)
    mf, tried = run_logged(mf)
    assert (tried, mf.result.stable) == (["fitted"], True)
    assert isinstance(mf.with_df._cderi[0], cupy.ndarray) == on_device
    assert mf.with_df.use_gpu_memory is None


@pytest.mark.parametrize("limit", ["PYSCF_MAX_MEMORY", "allocation"])
def test_a_tensor_that_the_host_cannot_hold_stays_on_the_device(
    cupy, double, monkeypatch, offer, limit
):
    from gpu4pyscf.lib import cupy_helper

    cpu = mean_field("RHF", fitted=True, **ETHANE)
    mf = cpu.to_gpu()
    offer("tensor")
    leave_free(double, planned_bytes(mf))
    if limit == "allocation":
        monkeypatch.setattr("otr_gpu.device.memory.allowed_megabytes", lambda: 1.0)
    else:
        monkeypatch.setattr(cupy_helper, "_MAX_MEMORY", "1")
    mf, tried = run_logged(mf)
    assert isinstance(mf.with_df._cderi[0], cupy.ndarray)
    assert "out of memory" not in mf.stdout.getvalue()
    assert (len(tried), mf.result.stable) == (1, True)
    monkeypatch.undo()
    assert mf.e_tot == pytest.approx(cpu.kernel(), abs=1e-8)


@pytest.mark.parametrize("method", ["C-PCM", "IEF-PCM"])
def test_the_plan_counts_the_cavity(double, method):
    cpu = mean_field("RHF", atom="; ".join(f"He 0 0 {3 * z}" for z in range(12)), basis="sto-3g")
    exact = ExactBuilder(cpu.to_gpu().PCM())
    exact.mf.with_solvent.method = method
    _, job, resolution = best_choice(exact.mf, exact.overlap, False, 1e12, Options())
    plan = choice.Plan(choice.designs_for(job)[1], 0, 0, 0, 0)
    leave_free(double, 1e9)
    before = double.memory.used
    Planner(exact, False).build(job, plan, resolution)
    planned = costs.surrogate_bytes(job, plan.design, plan.batches)[0]
    assert planned / 3 < double.memory.peak - before < planned


def test_general_contractions_that_exceed_one_batch(double):
    cpu = mean_field("RHF", fitted=True, atom="Ar", basis="ano@3s2p")
    mf = cpu.to_gpu()
    leave_free(double, 2e6)
    with pytest.raises(AssertionError):
        cpu.to_gpu().with_df.build()
    assert otr_gpu.trust_region(mf).kernel() == pytest.approx(cpu.kernel(), abs=1e-8)


def test_idle_blocks_of_the_pool_do_not_starve_a_build(cupy, double, offer):
    def fill_the_pool(*_):
        cupy.zeros(double.memory.capacity - double.memory.used - 10_000, dtype="uint8")

    offer("tensor")
    leave_free(double, 2e7)
    mf, tried = run_logged(mean_field("RHF", fitted=True).to_gpu(), callback=fill_the_pool)
    assert (tried, mf.result.stable) == (["fitted"], True)


@pytest.mark.parametrize("report", ["pool", "driver", "cublas", "tensor"])
def test_each_report_of_a_full_device_steps_down(cupy, monkeypatch, offer, energy, report):
    from gpu4pyscf.df import int3c2e_bdiv

    def allocate_too_much(*args, **kwargs):
        if report == "pool":
            cupy.get_default_memory_pool().malloc(2**50)
        if report == "driver":
            cupy.cuda.runtime.malloc(2**50)
        if report == "cublas":
            raise RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")
        raise MemoryError("Not enough GPU memory. cderi size = 99.00 GB")

    offer("tensor", "hypercontracted")
    monkeypatch.setattr(int3c2e_bdiv, "int2c2e", allocate_too_much)
    mf, tried = run_logged(mean_field("RHF").to_gpu())
    assert (tried[0], tried[-1]) == ("fitted", "none")
    assert mf.e_tot == pytest.approx(energy, abs=1e-8)


def test_the_assertion_of_fitted_exchange_frees_the_surrogate(monkeypatch, offer):
    from gpu4pyscf.df import df_jk

    offer("tensor")
    free, shortages = df_jk.get_avail_mem, [0]
    monkeypatch.setattr(
        df_jk, "get_avail_mem", lambda **k: shortages.pop() if shortages else free(**k)
    )
    mf, tried = run_logged(mean_field("RHF", fitted=True).to_gpu())
    assert tried == ["fitted", "none"]
    assert mf.result.stable


@pytest.mark.parametrize("error", [AssertionError(), MemoryError(), RuntimeError("CUDA Error")])
def test_other_errors_reach_the_user(offer, error):
    calls = []

    def fail(*_):
        calls.append(error)
        raise error

    offer("tensor")
    with pytest.raises(type(error)) as raised:
        otr_gpu.trust_region(mean_field("RHF").to_gpu(), callback=fail).run()
    assert calls == [raised.value]


@pytest.mark.parametrize("level", ["surrogate", "exact"])
def test_memory_lost_in_mid_run_costs_no_progress(double, offer, energy, level):
    squeezed = []

    def squeeze(iteration, _point):
        if iteration.level == level and iteration.number >= 2 and not squeezed:
            squeezed.append(iteration)
            leave_free(double, 10_000)

    offer("tensor")
    mf, tried = run_logged(mean_field("RHF").to_gpu(), callback=squeeze)
    assert tried[0] == "fitted"
    assert len(tried) > 1
    assert mf.result.stable
    assert mf.e_tot == pytest.approx(energy, abs=1e-8)
    restart = mf.result.history[squeezed[0].number + 1]
    assert restart.kind == "start"
    assert restart.value == pytest.approx(energy, abs=1e-3)


def test_the_surrogate_is_gone_after_the_run(double, offer):
    offer("tensor")
    mf = mean_field("RHF", basis="cc-pvdz").to_gpu()
    tensor = 4 * small_basis(mf.mol).nao * mf.mol.nao**2
    gc.collect()
    before = double.memory.used
    mf = otr_gpu.trust_region(mf).run()
    assert mf.result.surrogate.products > 0
    assert double.memory.used - before < tensor


@pytest.mark.parametrize("share", [0.001, 0.4], ids=["at set-up", "in the loop"])
def test_if_nothing_fits_the_error_says_what_would(double, offer, share):
    offer("tensor")
    mf = mean_field("UHF", basis="cc-pvtz").to_gpu()
    leave_free(double, share * planned_bytes(mf, surrogate=False))
    with pytest.raises(MemoryError, match=r"58 basis functions need about \S+ GB") as raised:
        otr_gpu.trust_region(mf).run()
    stated = float(re.search(r"about (\S+) GB", str(raised.value)).group(1))
    del raised
    leave_free(double, stated * 1e9)
    assert otr_gpu.trust_region(mf).run().result.stable


def test_the_manual_works_out_these_formulas():
    manual = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text()
    assert gpu_counts.memory_table() in manual
