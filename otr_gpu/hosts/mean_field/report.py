"""The iteration table and the verdict, as text."""

from otr_gpu.solver.results import Iteration, Result

TABLE_HEADER = (
    f"{'step':>4}  {'level':<9} {'energy':>19} {'change':>10} {'|g|':>9} {'|step|':>8} "
    f"{'products':>8}"
)


def table_row(iteration: Iteration) -> str:
    """Gradient norms are PySCF's, half of ours, so that they compare with `conv_tol_grad`."""
    change = "" if iteration.change is None else f"{iteration.change:.2e}"
    gradient = "" if iteration.gradient_norm is None else f"{iteration.gradient_norm / 2:.2e}"
    step = "" if iteration.kind == "start" else f"{iteration.step_norm:.1e}"
    notes = ["leaving a saddle point"] * (iteration.kind == "escape")
    notes += ["rejected"] * (not iteration.accepted)
    return (
        f"{iteration.number:>4}  {iteration.level:<9} {iteration.value:>19.10f} {change:>10} "
        f"{gradient:>9} {step:>8} {iteration.products:>8}  {', '.join(notes)}"
    ).rstrip()


def verdict_line(result: Result, point_group: str | None) -> str:
    text = result.status.message
    if result.stable and point_group:
        text += f" within the symmetry {point_group}"
    if result.verdict is not None and result.verdict.direction is not None:
        text += (
            f" (lowest Hessian eigenvalue {result.verdict.lowest_eigenvalue:.3g}, "
            f"{result.verdict.hessian} Hessian)"
        )
    return text


def work_line(result: Result) -> str:
    exact, surrogate = result.exact, result.surrogate
    return (
        f"exact: {exact.points} Fock builds and {exact.products} Hessian products; "
        f"surrogate: {surrogate.points} and {surrogate.products}"
    )
