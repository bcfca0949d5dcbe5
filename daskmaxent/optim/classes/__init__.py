"""The solver of a model with classes. Start at `solver.py`.

It may import what `optim` may, and `optim` itself.
"""
