"""Small jobs that show whether an installation works, and one that shows how fast."""

import itertools
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts import audit, trust_region
from otr_gpu.jobs.settings import Settings
from otr_gpu.surrogate.costs import Form

_WATER = (("O", (0, 0, 0.117)), ("H", (0, 0.757, -0.469)), ("H", (0, -0.757, -0.469)))


@dataclass(frozen=True)
class Trial:
    """Water, or its cation if the reference allows an open shell."""

    reference: str
    settings: Settings
    form: Form = Form.NONE
    gradient: bool = False
    external: bool = False

    @property
    def name(self) -> str:
        settings = self.settings
        method = self.reference.upper().replace("HF", "KS" if settings.xc else "HF")
        words = ["fitted" * settings.density_fit, method, settings.xc, settings.solvent_model]
        words += [self.form.name.lower() * (self.form is not Form.NONE)]
        words += ["gradient" * self.gradient, "audit" * self.external]
        return " ".join(word for word in words if word)


@dataclass(frozen=True)
class Outcome:
    """`others` are the gradient or the external eigenvalues, if the trial asks for them."""

    energy: float
    stable: bool
    others: HostArray | None = None


@dataclass(frozen=True)
class Race:
    """The times and energies of gpu4pyscf's DIIS and of ours, in that order."""

    functions: int
    seconds: tuple[float, float]
    energies: tuple[float, float]
    both_converged: bool


def _settings(xc: str | None = None, fitted: bool = False, **others: Any) -> Settings:
    auxbasis = "def2-universal-jkfit" if fitted else None
    return Settings("6-31g", xc=xc, density_fit=fitted, auxbasis=auxbasis, **others)


# Between them they need direct and fitted J and K, an XC kernel, and one and two spin channels.
QUICK = (Trial("rhf", _settings()), Trial("uhf", _settings("pbe0", fitted=True), Form.TENSOR))
_REFERENCES = itertools.product((None, "b3lyp"), ("rhf", "rohf", "uhf"), (False, True))
FULL = (
    *QUICK,
    *(
        Trial(reference, _settings(xc, fitted), form)
        for (xc, reference, fitted), form in zip(
            _REFERENCES, itertools.cycle((Form.TENSOR, Form.HYPERCONTRACTED, Form.NONE))
        )
    ),
    Trial("ghf", _settings(), Form.HYPERCONTRACTED),
    Trial("ghf", _settings(fitted=True), Form.TENSOR),
    Trial("uhf", _settings("r2scan"), Form.HYPERCONTRACTED),
    Trial("rhf", replace(_settings("wb97x"), basis="cc-pvtz"), Form.HYPERCONTRACTED),
    Trial("rhf", _settings("b3lyp", solvent="water", solvent_model="c-pcm"), Form.TENSOR),
    Trial("rhf", _settings(solvent="water", solvent_model="smd"), Form.HYPERCONTRACTED),
    Trial("rhf", _settings("b3lyp", fitted=True), Form.TENSOR, gradient=True),
    Trial("uhf", _settings(), gradient=True),
    Trial("uhf", _settings("pbe0", fitted=True), Form.HYPERCONTRACTED, external=True),
)


def run_trial(trial: Trial, on_gpu: bool) -> Outcome:
    from otr_gpu.jobs.derivatives import nuclear_gradient

    mf = trust_region(_mean_field(_WATER, trial.reference, trial.settings))
    mf, others = mf.to_gpu() if on_gpu else mf, None
    mf._surrogate_forms = (trial.form,)
    mf.run(conv_tol_grad=1e-6 if trial.gradient else None)
    if trial.external:
        others = np.array([one.lowest_eigenvalue for one in audit(mf).external.values()])
    return Outcome(
        float(mf.e_tot), mf.result.stable, nuclear_gradient(mf) if trial.gradient else others
    )


def race(waters: int = 18, basis: str = "def2-tzvp") -> Race:
    """Run fitted B3LYP on a block of water molecules, on a GPU that the trials have warmed up."""
    sites = itertools.islice(itertools.product(range(waters), range(3), range(3)), waters)
    atoms = [
        (name, np.add(place, np.multiply(site, 3.1))) for site in sites for name, place in _WATER
    ]
    seconds, ends = [], []
    for is_ours in (False, True):
        plain = _mean_field(atoms, "rhf", replace(_settings("b3lyp", fitted=True), basis=basis))
        mf = trust_region(plain.to_gpu()) if is_ours else plain.to_gpu()
        began = time.perf_counter()
        ends.append((float(mf.kernel()), bool(mf.converged)))  # the energy waits for the device
        seconds.append(time.perf_counter() - began)
    (theirs, converged), (ours, _) = ends
    return Race(
        plain.mol.nao, (seconds[0], seconds[1]), (theirs, ours), converged and mf.result.stable
    )


def _mean_field(atoms: Any, reference: str, settings: Settings) -> Any:
    from pyscf import gto

    from otr_gpu.jobs.methods import build_mean_field

    unpaired = int(reference != "rhf")
    mol = gto.M(atom=list(atoms), basis=settings.basis, charge=unpaired, spin=unpaired, verbose=0)
    return build_mean_field(mol, settings, reference)
