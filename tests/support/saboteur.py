"""A preload for `dask worker`: the first worker to reach an appointed moment signals itself.

The moment is when it has written a file, but not yet put it in place. With no signal given, the
disk is full at that moment.
"""

import errno
import json
import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from probes import signal_once

_PLAN_FILE = "sabotage.json"  # It is in the folder where the cluster's processes run.


def appoint(cluster, folder, pattern, count, number=None):
    """Strike at a worker's `count`th such file. Return a function that gives that worker's id."""
    marker = str(cluster.folder / f"victim-{folder.name}")
    plan = [f"{re.escape(str(folder))}/.*{pattern}", count, marker, number]
    (cluster.folder / _PLAN_FILE).write_text(json.dumps(plan))
    return lambda: os.path.islink(marker) and int(os.readlink(marker))


def dask_setup(worker):
    written, replace = Counter(), os.replace

    def fatal_replace(source, target):
        with suppress(FileNotFoundError):
            pattern, count, marker, number = json.loads(Path(_PLAN_FILE).read_text())
            if re.match(pattern, os.fspath(target)):
                written[pattern] += 1
                if written[pattern] == count and number is None:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                if written[pattern] == count:
                    signal_once(marker, number)
        replace(source, target)

    os.replace = fatal_replace
