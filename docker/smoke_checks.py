"""What docker/smoke runs inside an image: `python smoke_checks.py cpu|cuda12 auto|gpu`."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pyscf
from rdkit import Chem
from rdkit.Chem import rdDetermineBonds

FLAVOR, DEVICE = sys.argv[1:]


def require(condition: object, expectation: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {expectation}")
    print(f"ok: {expectation}", flush=True)


def run(arguments: str, status: int = 0) -> str:
    done = subprocess.run(["otr-gpu", *arguments.split()], capture_output=True, text=True)
    print(done.stdout + done.stderr, flush=True)
    require(done.returncode == status, f"`otr-gpu {arguments}` exits with {status}")
    require(not re.search("Traceback|not a writable|denied", done.stderr), "and does not complain")
    return done.stdout


def check_doctor() -> None:
    lacks_driver = FLAVOR != "cpu" and DEVICE != "gpu"
    report = run("doctor", status=int(lacks_driver))
    if FLAVOR == "cpu":
        return
    require(re.search(r"contraction engine +cuTENSOR$", report, re.M), "cuTENSOR is the engine")
    require(re.search(r"cusolver +nvidia/", report), "the CUDA libraries are the image's own")
    if lacks_driver:
        problems = re.findall(r"^ +problem +(.*)", report, re.M)
        require(len(problems) == 1 and "no NVIDIA driver" in problems[0], "only the driver lacks")
    # Without a driver gpu4pyscf stops before it has loaded its own libraries. They get another
    # process, where its libpbc.so cannot take the place of PySCF's.
    libraries = list(Path(importlib.util.find_spec("gpu4pyscf").origin).parent.rglob("*.so"))
    load = "import ctypes, sys; [ctypes.CDLL(path) for path in sys.argv[1:]]"
    loaded = libraries and subprocess.run([sys.executable, "-c", load, *libraries]).returncode == 0
    require(loaded, f"gpu4pyscf's {len(libraries)} libraries load")
    require(Path(".otr-gpu-cache/cupy").is_dir(), "CuPy's cache outlives the container")


def check_scf() -> None:
    job = "scf water.xyz --charge 1 --basis def2-svp --xc b3lyp-d3bj --density-fit"
    job += f" --device {DEVICE} --checkpoint water.chk --output water.json"
    run(f"{job} --plot water.png")
    result = json.loads(Path("water.json").read_text())
    require(result["converged"] and result["stable"], "the result is a verified minimum")
    molecule = pyscf.M(atom="water.xyz", basis="def2-svp", charge=1, spin=1, verbose=0)
    reference = molecule.UKS(xc="b3lyp-d3bj").density_fit().run()
    require(abs(result["energy"] - reference.e_tot) < 1e-6, "the energy is that of PySCF's DIIS")
    require(reference.scf_summary["dispersion"] < -1e-5, "it includes dispersion")
    require(Path("water.png").read_bytes().startswith(b"\x89PNG"), "the plot is drawn")
    require(any(Path(".otr-gpu-cache/matplotlib").iterdir()), "Matplotlib keeps its cache")
    run(job)
    require(json.loads(Path("water.json").read_text())["resumed"], "the checkpoint is resumed")


def check_batch() -> None:
    """An SDF file needs RDKit, `opt` geomeTRIC, and this basis the Basis Set Exchange."""
    water = Chem.MolFromXYZFile("water.xyz")
    rdDetermineBonds.DetermineBonds(water)
    Chem.MolToMolFile(water, "water.sdf")
    flags = f"--basis jorge-dzp --opt --workers 1 --device {DEVICE} --output batch.jsonl"
    run(f"batch water.xyz water.sdf {flags}")
    lines = [json.loads(line) for line in Path("batch.jsonl").read_text().splitlines()]
    require([line["stable"] for line in lines] == [True, True], "a batch optimizes both files")


require(os.getuid() != 0 and not os.access(Path.home(), os.W_OK), "the home is read-only")
check_doctor()
check_scf()
check_batch()
