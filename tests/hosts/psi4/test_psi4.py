"""Run `inside_psi4.py` with a Python that has Psi4, which may have neither PySCF nor NumPy 2.

OTR_GPU_PSI4_PYTHON names one, or several with a colon between them.
"""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pyscf
import pytest

from otr_gpu import trust_region
from tests.hosts.psi4.cases import BASIS, CASES

HERE = Path(__file__).parent


def pyscf_energy(atom, spin, restricted):
    mol = pyscf.M(atom=atom, unit="bohr", basis=BASIS, spin=spin, verbose=0)
    return trust_region((pyscf.scf.hf.RHF if restricted else pyscf.scf.uhf.UHF)(mol)).kernel()


@pytest.mark.extended
@pytest.mark.parametrize("python", os.environ.get("OTR_GPU_PSI4_PYTHON", "").split(os.pathsep))
def test_the_psi4_host(tmp_path, python):
    # A Python that is named has to work: with it, nothing is skipped.
    if not python and importlib.util.find_spec("psi4") is None:
        pytest.skip("set OTR_GPU_PSI4_PYTHON to a Python with Psi4 and pytest; see .ci/run")
    environment = {
        **os.environ,
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "PSI_SCRATCH": str(tmp_path),
        "PYSCF_ENERGIES": json.dumps({name: pyscf_energy(*case) for name, case in CASES.items()}),
    }
    options = ["-q", "--noconftest", "-p", "no:cacheprovider", "--tb=short", "--disable-warnings"]
    options += ["-o", "addopts="]  # that Python has none of our plugins
    command = [python or sys.executable, "-m", "pytest", *options, str(HERE / "inside_psi4.py")]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    print(run.stdout, run.stderr)
    assert run.returncode == 0
    assert "skipped" not in run.stdout
