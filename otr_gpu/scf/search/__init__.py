"""The one search for the lowest SCF minimum. `loop.py` is the place to start reading."""
