"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

# NumPy's stubs lose the dtype at the first arithmetic operation, so it is left open.
Array: TypeAlias = np.ndarray[Any, Any] | Any
Index: TypeAlias = slice | Array
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | np.random.SeedSequence | None
