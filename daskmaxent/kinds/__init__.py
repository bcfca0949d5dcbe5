"""The kinds of feature: the record that each fills in, the registry, and a module for each."""
