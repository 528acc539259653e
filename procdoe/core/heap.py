"""Keeping NumPy's temporary arrays on the heap."""

import functools

import numpy as np

_LARGEST_LEARNT = 30 * 2**20  # Bytes. glibc raises its limits up to 32 MB.


@functools.cache
def keep_freed_memory() -> None:
    """glibc returns large blocks to the system, and each new array then faults its pages in again.

    It raises that limit to the largest block that it has seen freed. This one is never touched.
    """
    np.empty(_LARGEST_LEARNT, dtype=np.uint8)
