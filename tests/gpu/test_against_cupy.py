"""The stand-in and the real CuPy agree on a table of expressions, in all but the numbers.

OTR_GPU_CUPY_PYTHON names an interpreter that has CuPy and array-api-compat. It needs no GPU.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.gpu.table.expressions import COUNTED, EXPRESSIONS, SHAPED_BY_VALUES, STRICTER

pytestmark = pytest.mark.extended


def evaluate(python, library):
    command = [python, "-m", "tests.gpu.table.outcomes", library]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def compared(expression, outcome):
    """Of a refusal only the fact counts: no caller should catch one."""
    if "refusal" in outcome:
        return "refused"
    if expression not in SHAPED_BY_VALUES:
        return outcome["result"]
    arrays = outcome["result"] if isinstance(outcome["result"], list) else [outcome["result"]]
    return [(array["class"], array["dtype"], len(array["shape"])) for array in arrays]


def test_the_stand_in_behaves_as_cupy_does(unavailable):
    python = os.environ.get("OTR_GPU_CUPY_PYTHON") or unavailable("OTR_GPU_CUPY_PYTHON is not set")
    real, stand_in = evaluate(python, "cupy"), evaluate(sys.executable, "stand-in")
    differences = []
    for expression in EXPRESSIONS:
        theirs, ours = real["outcomes"][expression], stand_in["outcomes"][expression]
        if expression in STRICTER:
            agree = "refusal" in ours and "refusal" not in theirs
        else:
            agree = compared(expression, ours) == compared(expression, theirs)
            agree &= ours.get("waits", False) >= theirs.get("waits", False)
            agree &= expression not in COUNTED or ours["launches"] >= theirs["launches"]
        if not agree:
            differences.append(f"{expression}\n    CuPy:     {theirs}\n    stand-in: {ours}")
    assert not differences, "\n".join(differences)
    public = {name for name in stand_in["names"] if "._" not in name}
    assert public - set(real["names"]) == set()
