"""The penalties and the three solvers: `gis`, `iis` and `tree`."""
