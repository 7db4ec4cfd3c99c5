"""Our verified minimum from Psi4's orbitals, beside the time that Psi4's own SCF took.

python -m benchmarks.after_psi4 [--method b3lyp] [--basis cc-pvtz] [--memory "4 GB"]

It needs Psi4 and PySCF. Times are CPU seconds on one thread, and ours include importing PySCF.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--molecule", type=Path, default=Path(__file__).parent / "molecules/benzene.xyz"
    )
    parser.add_argument("--method", default="b3lyp")
    parser.add_argument("--basis", default="cc-pvtz")
    parser.add_argument("--memory", default="4 GB")
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    import psi4

    import otr_gpu

    with tempfile.TemporaryDirectory() as folder:
        psi4.core.set_output_file(f"{folder}/output.dat", False)
        psi4.set_memory(args.memory)
        psi4.geometry(args.molecule.read_text().split("\n", 2)[2] + "\nsymmetry c1")
        psi4.set_options({"basis": args.basis})
        start = time.process_time()
        energy, wfn = psi4.energy(args.method, return_wfn=True)
        middle = time.process_time()
        ours = otr_gpu.trust_region(wfn).run()
        theirs, seconds = middle - start, time.process_time() - middle
    result = ours.result
    print(f"Psi4 {psi4.__version__}: {theirs:.1f} s, {wfn.iteration_} iterations, {energy:.8f} Eh")
    print(f"otr_gpu: {seconds:.1f} s, {result.status.message}, {ours.energy():.8f} Eh")
    print(
        f"{seconds / theirs:.2f} of Psi4's time; exact {result.exact}, surrogate {result.surrogate}"
    )


if __name__ == "__main__":
    main()
