"""Names for annotations."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Result = TypeVar("Result")
Carry = TypeVar("Carry")
Floats = NDArray[np.floating]
Indices = NDArray[np.intp]
