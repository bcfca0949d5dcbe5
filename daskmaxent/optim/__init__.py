"""The solvers, which minimise -log likelihood + penalty: L-BFGS with OWL-QN, IIS and GIS.

Penalties and a way to sweep over the shards go in, and weights come out. Start at `solver.py`.
Imports go only to `objective`, `text`, `storage` and `util`. Nothing here reads a file or starts a
task.
"""
