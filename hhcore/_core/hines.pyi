import numpy as np
from numpy.typing import NDArray

def factor(parents: NDArray[np.int64], coupling: NDArray[np.float64], diagonal: NDArray[np.complex128]) -> None: ...
def solve(
    parents: NDArray[np.int64],
    coupling: NDArray[np.float64],
    pivots: NDArray[np.complex128],
    currents: NDArray[np.complex128],
) -> None: ...
def invert_diagonal(
    parents: NDArray[np.int64], coupling: NDArray[np.float64], pivots: NDArray[np.complex128]
) -> None: ...
def factor_double(parents: NDArray[np.int64], links: NDArray[np.float64], factors: NDArray[np.complex128]) -> None: ...
def solve_double(
    parents: NDArray[np.int64],
    links: NDArray[np.float64],
    factors: NDArray[np.complex128],
    values: NDArray[np.complex128],
) -> None: ...
