"""A line search on values alone, for objectives that are cheap to evaluate."""

import math
from collections.abc import Callable

from otr_gpu.solver.protocols import Point

_CLOSE_ENOUGH = 0.05  # relative; the next trust-region step corrects the rest


def search_line(
    evaluate: Callable[[float], tuple[Point, float]],
    start_value: float,
    first: tuple[Point, float],
    max_points: int,
) -> tuple[float, Point, float]:
    """Return the best scale found along a step, with its Point and value.

    `first` is what `evaluate(1.0)` gave. The scale doubles or halves until a minimum is
    bracketed, and parabolas then narrow the bracket.
    """
    values = {0.0: start_value, 1.0: first[1]}
    best_scale, (best_point, best_value) = 1.0, first
    for _ in range(max_points):
        scale = _next_scale(values)
        if any(abs(scale - known) <= _CLOSE_ENOUGH * scale for known in values):
            break
        point, values[scale] = evaluate(scale)
        if values[scale] < best_value:
            best_scale, best_point, best_value = scale, point, values[scale]
    return best_scale, best_point, best_value


def _next_scale(values: dict[float, float]) -> float:
    scales = sorted(values)
    index = min(range(len(scales)), key=lambda i: values[scales[i]])
    if index == 0:
        return scales[1] / 2
    if index == len(scales) - 1:
        return scales[-1] * 2
    left, middle, right = scales[index - 1 : index + 2]
    if not math.isfinite(values[left] + values[right]):
        return (middle + right) / 2
    fall = (values[middle] - values[left]) / (middle - left)
    rise = (values[right] - values[middle]) / (right - middle)
    return (left + middle) / 2 - fall * (right - left) / (2 * (rise - fall))
