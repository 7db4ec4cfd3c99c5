"""`otr-gpu scf`: one molecule to a verified minimum."""

import argparse
import json
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, TextIO

from otr_gpu.cli.xyz import read_xyz
from otr_gpu.hosts import trust_region
from otr_gpu.hosts.installation import choose_device
from otr_gpu.hosts.mean_field import report
from otr_gpu.hosts.mean_field.support import is_on_gpu

JSON_FORMAT = 1
NOT_A_MINIMUM = 1


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "scf",
        help="run Hartree-Fock or DFT on an XYZ file",
        description="Run Hartree-Fock or DFT. The exit status is 0 only for a verified minimum.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE.xyz", help="the geometry, in angstrom")
    add("--basis", required=True, help="name of the basis set; its ECPs come with it")
    add("--xc", help="density functional (default: Hartree-Fock)")
    add("--charge", type=int, default=0, metavar="Q", help="total charge (default: 0)")
    add("--spin", type=int, metavar="2S", help="unpaired electrons (default: 0 or 1)")
    add(
        "--method",
        type=str.lower,
        choices=("rhf", "rohf", "uhf"),
        help="reference, also for DFT (default: rhf for spin 0, else uhf)",
    )
    add("--density-fit", action="store_true", help="use fitted two-electron integrals")
    add(
        "--device",
        choices=("auto", "cpu", "gpu"),
        default="auto",
        help="where to run (default: auto, the GPU if one can be used)",
    )
    add("--max-cycle", type=int, default=50, metavar="N", help="limit on exact steps (default: 50)")
    add("--json", action="store_true", help="print the result as JSON, and progress on stderr")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    progress = sys.stderr if args.json else sys.stdout
    with redirect_stdout(progress):  # PySCF prints some notices directly
        mf = _solve(args, progress)
    summary = _summary(mf)
    if args.json:
        print(json.dumps(summary, indent=2, allow_nan=False))
    else:
        print(f"\nenergy   {summary['energy']:.10f} Eh")
        print(f"<S^2>    {summary['spin_square']:.6f}")
        print(f"verdict  {report.verdict_line(mf.result, None)}")
        print(f"work     {report.work_line(mf.result)}")
    return 0 if mf.result.stable else NOT_A_MINIMUM


def _solve(args: argparse.Namespace, progress: TextIO) -> Any:
    atoms = read_xyz(args.file)
    # Imported here, so that --help and a bad file answer at once.
    from otr_gpu.hosts.molecule import build_mean_field, build_molecule

    mol = build_molecule(atoms, args.basis, args.charge, args.spin)
    mol.stdout = progress
    mf = build_mean_field(mol, args.method, args.xc, args.density_fit)
    mf.max_cycle = args.max_cycle
    print(
        f"{type(mf).__name__} {args.xc + '/' if args.xc else ''}{args.basis}: "
        f"{mol.natm} atoms, {mol.nelectron} electrons, spin {mol.spin}, {mol.nao} basis functions"
    )
    if mol.ecp:
        print(f"using the ECP of {args.basis} for {', '.join(mol.ecp)}")

    device = choose_device(args.device)
    print(f"running on the {device.name.upper()}: {device.reason}")

    def show(iteration: Any, _point: Any) -> None:
        if iteration.number == 0:
            print(report.TABLE_HEADER)
        print(report.table_row(iteration), flush=True)

    mf = trust_region(mf, callback=show)
    return (mf.to_gpu() if device.name == "gpu" else mf).run()


def _summary(mf: Any) -> dict[str, Any]:
    result = mf.result
    lowest = result.lowest_eigenvalue
    return {
        "format": JSON_FORMAT,
        "device": "gpu" if is_on_gpu(mf) else "cpu",
        "energy": float(mf.e_tot),
        "spin_square": max(float(mf.spin_square()[0]), 0.0),
        "status": result.status.value,
        "converged": result.converged,
        "stable": result.stable,
        "lowest_eigenvalue": lowest if lowest is not None and math.isfinite(lowest) else None,
        "hessian": None if result.verdict is None else result.verdict.hessian,
        "exact_builds": result.exact.points + result.exact.products,
    }
