"""The Starter and the Planner that suit a mean field: a molecule's or a cell's."""

from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.mean_field.levels.reuse import Reusable
from otr_gpu.hosts.mean_field.objects.traits import is_periodic, is_smeared
from otr_gpu.hosts.mean_field.periodic.planning import CellPlanner
from otr_gpu.hosts.mean_field.periodic.starter import CellEnsembleStarter, CellStarter
from otr_gpu.hosts.mean_field.starting.ensembles import EnsembleStarter
from otr_gpu.hosts.mean_field.starting.starter import Starter


def starter_of(exact: ExactBuilder) -> Starter:
    if is_periodic(exact.mf):
        return (CellEnsembleStarter if is_smeared(exact.mf) else CellStarter).of(exact)
    return (EnsembleStarter if is_smeared(exact.mf) else Starter).of(exact)


def planner_of(exact: ExactBuilder, is_complex: bool, reusable: Reusable | None = None) -> Planner:
    return (CellPlanner if is_periodic(exact.mf) else Planner)(exact, is_complex, reusable)
