"""The three engines of the cluster expansion, and the direct sum as their reference."""
