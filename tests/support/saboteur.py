"""A preload for `dask worker`: the worker kills itself at the moment that SABOTAGE names.

`round N` is the middle of its Nth sum over its shards. Anything else is a pattern for a file, and
the worker dies with that file written but not yet in place.
"""

import itertools
import os
import re

from probes import die

from daskmaxent.runtime.base import Host


def dask_setup(worker):
    moment, calls = os.environ["SABOTAGE"], itertools.count(1)
    subtotals, replace = Host.subtotals, os.replace

    def fatal_subtotals(*args):
        sums = subtotals(*args)
        if moment == f"round {next(calls)}":
            die()
        return sums

    def fatal_replace(source, target):
        if re.search(moment, os.fspath(target)):
            die()
        replace(source, target)

    Host.subtotals, os.replace = fatal_subtotals, fatal_replace
