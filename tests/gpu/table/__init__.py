"""One table of expressions, evaluated on the stand-in and on the real CuPy, which needs no GPU."""
