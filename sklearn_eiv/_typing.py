"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = float | Array  # one number for all rows, or one for each
Index: TypeAlias = slice | Array
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | np.random.SeedSequence | None
