"""`otr-gpu opt`: a geometry optimization in which every step is a verified minimum."""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from otr_gpu.cli import flags, scf
from otr_gpu.cli.command import Command
from otr_gpu.cli.writing.files import is_stream
from otr_gpu.cli.writing.provenance import Kind
from otr_gpu.jobs.structure import BOHR

if TYPE_CHECKING:
    from otr_gpu.cli.running.optimization import Optimization

_FRAMES: dict[Kind, slice] = {"geometry": slice(-1, None), "trajectory": slice(None)}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "opt",
        help="optimize the geometry of one molecule",
        usage="%(prog)s FILE --basis NAME [options]",
        description="Optimize a geometry with geomeTRIC. The same command resumes a run that was "
        "stopped. The exit status is 0 only if it converged, with a verified minimum at each step.",
        examples=(
            "opt water.xyz --basis sto-3g",
            "opt drug.sdf --basis def2-svp --xc b3lyp --density-fit --output drug.json",
        ),
    )
    group = parser.add_argument_group("optimization")
    add = group.add_argument
    add("--geometry", type=Path, metavar="FILE", help="(default: NAME-opt.xyz, for NAME.xyz)")
    add("--trajectory", type=Path, metavar="FILE", help="(default: NAME-trajectory.xyz)")
    flags.add_max_steps(group)
    flags.add_calculation(parser)
    flags.add_gradient(scf.add_outputs(parser))
    parser.set_defaults(run=lambda args: _Opt(args).run(), opt=True)


class _Opt(Command):
    calculation: "Optimization"

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__(args)
        args.geometry = args.geometry or self.named("-opt.xyz", "molecule")
        args.trajectory = args.trajectory or self.named("-trajectory.xyz", "molecule")
        # Beside the geometry, as that is known to be a name of this calculation.
        beside = self.named("-opt", "molecule") if is_stream(args.geometry) else args.geometry
        args.checkpoint = args.checkpoint or beside.with_suffix(".chk")

    def paths(self) -> Mapping[Kind, Path | None]:
        args = self.args
        return {**super().paths(), "geometry": args.geometry, "trajectory": args.trajectory}

    def work(self) -> None:
        self.calculation.after_step = self._write_progress
        super().work()

    def write(self, finished: bool) -> None:
        calculation = self.calculation
        for kind in _FRAMES if calculation.path.steps else ():
            self.outputs.conclude(self.paths()[kind], kind, finished, partial(self._xyz, kind))
        if finished and not self.names_checkpoint and not self.outputs.failed:
            assert calculation.checkpoint is not None
            calculation.checkpoint.remove()

    def _write_progress(self) -> None:
        for kind in _FRAMES:
            if (path := self.paths()[kind]) and not is_stream(path):
                self.outputs.write(path, kind, False, partial(self._xyz, kind))

    def _xyz(self, kind: Kind, stamp: str) -> str:
        mol, lines = self.calculation.mol, []
        state = f"charge={mol.charge} multiplicity={abs(mol.spin) + 1}"
        for step in self.calculation.path.steps[_FRAMES[kind]]:
            lines += [str(mol.natm), f"{state} E={step.energy:.10f} {stamp}"]
            for element, position in zip(mol.elements, step.positions, strict=True):
                lines.append(f"{element:<2}" + "".join(f"{BOHR * x:18.10f}" for x in position))
        return "\n".join(lines) + "\n"
