"""The penalties and the solvers `gis`, `iis` and `tree`, which know no kind of feature."""
