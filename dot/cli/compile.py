"""`dask-ot compile`."""

import logging
import os
from argparse import Namespace
from functools import partial

from dot.api.precompile import FIRST, MORE, precompile
from dot.kernels.jit import INSTALLED


def command(given: Namespace) -> int:
    logging.getLogger("dot").setLevel(logging.ERROR)  # the wait needs no notice here
    is_ours = os.access(INSTALLED if INSTALLED.exists() else INSTALLED.parent, os.W_OK)
    folder = INSTALLED if is_ours and "NUMBA_CACHE_DIR" not in os.environ else None
    precompile({**FIRST, **MORE}, folder, partial(print, flush=True))
    place = folder or os.environ.get("NUMBA_CACHE_DIR", "this user's cache folder")
    print(f"The kernels are in {place}. They serve each process that sees them, on this kind of processor.")
    return 0
