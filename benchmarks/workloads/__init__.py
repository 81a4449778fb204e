"""The workloads of `race.py`. Each module has a function `contests`, and every peer's code for it."""
