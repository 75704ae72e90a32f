"""Memory for work that is done block by block."""

import numpy as np


def keep_freed_memory() -> None:
    """Spare later blocks their page faults.

    glibc hands freed memory back to the system, to be faulted in again, until it has seen one
    large array freed. A fresh process has not, and would spend much of its time on that.
    """
    np.empty(2**20)
