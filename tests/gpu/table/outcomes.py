"""Prints what each expression of the table gives, as JSON.

python -m tests.gpu.table.outcomes cupy|stand-in
"""

import ast
import copy
import json
import math
import sys
import warnings

import numpy as np

from tests.gpu.table.expressions import EXPRESSIONS, OPERANDS


class Real:
    def __init__(self):
        from tests.gpu.table import null_device

        self.cupy, self._launches = null_device.install(), null_device.launches

    def run(self, action):
        self._launches.clear()
        result = action()
        return result, {"waits": "download" in self._launches, "launches": len(self._launches)}

    def buffer(self, array):
        return array.data.mem


class StandIn:
    def __init__(self):
        from tests.gpu.double import device, modules

        modules.install()
        self.cupy, self._device = __import__("cupy"), device

    def run(self, action):
        ledger = self._device.ledger
        waits, launches = ledger.waits, ledger.launches
        result = action()
        return result, {"waits": ledger.waits > waits, "launches": ledger.launches - launches}

    def buffer(self, array):
        return self._device.owner_of(array._values)


def described(result, library, operands):
    if isinstance(result, list | tuple):
        return [described(item, library, operands) for item in result]
    if not isinstance(result, library.cupy.ndarray | np.ndarray):
        return type(result).__name__
    on_host = isinstance(result, np.ndarray)
    return {
        "class": "host" if on_host else type(result).__name__,
        "dtype": result.dtype.name,
        "shape": result.shape,
        # The stride of an axis means nothing unless it leads to another element.
        "strides": [
            step if length > 1 and result.size else None
            for step, length in zip(result.strides, result.shape, strict=True)
        ],
        "same": any(result is operand for operand in operands),
        "view": not on_host
        and result.size > 0
        and any(library.buffer(result) is library.buffer(operand) for operand in operands),
    }


def outcome(expression, library, namespace, set_up):
    names = {"cupy": library.cupy, "xp": namespace, "np": np, "copy": copy, "math": math}
    exec(set_up, names)
    operands = [value for value in names.values() if isinstance(value, library.cupy.ndarray)]
    is_statement = not isinstance(ast.parse(expression).body[0], ast.Expr)
    try:
        result, work = library.run(lambda: (exec if is_statement else eval)(expression, names))
    except Exception as error:
        return {"refusal": type(error).__name__, "message": str(error)}
    result = names[expression[0]] if is_statement else result
    return {"result": described(result, library, operands), **work}


def main():
    library = {"cupy": Real, "stand-in": StandIn}[sys.argv[1]]()
    from array_api_compat import cupy as namespace

    warnings.simplefilter("ignore")
    set_up = compile(OPERANDS, "operands", "exec")
    modules = (library.cupy, library.cupy.linalg, library.cupy.ndarray)
    report = {
        "outcomes": {each: outcome(each, library, namespace, set_up) for each in EXPRESSIONS},
        "names": [f"{module.__name__}.{name}" for module in modules for name in dir(module)],
    }
    json.dump(report, sys.stdout)


if __name__ == "__main__":
    main()
