"""Runs whose memory a corpus of a test's size can fill."""

import re
import sys
import tracemalloc

from daskmaxent.util.option_spec import byte_size

MEGABYTE = 1 << 20


def set_everywhere(monkeypatch, name, value):
    """Set a constant in each module that has imported it."""
    modules = (module for key, module in sys.modules.items() if key.startswith("daskmaxent."))
    holders = [module for module in modules if hasattr(module, name)]
    assert holders, f"no module has {name}"
    for module in holders:
        monkeypatch.setattr(module, name, value)


def lower_the_floor(monkeypatch):
    """An idle process then takes nothing, and the smallest task a megabyte."""
    import daskmaxent.training.run  # noqa: F401

    set_everywhere(monkeypatch, "IDLE_BYTES", 0)
    set_everywhere(monkeypatch, "MIN_TASK_BYTES", MEGABYTE)


def traced_peak(function, *args, **keywords):
    """Return the call's result and its peak bytes, which count numpy's untouched memory too."""
    tracemalloc.start()
    try:
        return function(*args, **keywords), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def advised_bytes(refusal):
    return byte_size("", re.search(r"Give --memory (\d[\d.]*[MG])", str(refusal))[1])
