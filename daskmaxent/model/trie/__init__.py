"""The compiled model: one array, used as it lies. docs/formats.md describes it."""
