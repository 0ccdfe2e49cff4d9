"""Sobol's direction numbers, from SciPy's copy of the table of Joe and Kuo (2008)."""

import functools
from importlib import resources

import numpy as np
from jaxtyping import UInt32

BITS = 32
MOST_DIMS = 21_201  # In the table.


@functools.cache
def direction_numbers(dims: int) -> UInt32[np.ndarray, "dims 32"]:
    """As binary fractions m_j / 2^j. A test compares the points with SciPy's own.

    Each dimension has a polynomial x^s + a_1 x^(s-1) + ... + a_s, and its first s numbers. Then

        m_j = m_(j-s) xor 2 a_1 m_(j-1) xor ... xor 2^s a_s m_(j-s).
    """
    # The file is read directly, since importing scipy.stats would add a sixth to a first call.
    table = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as arrays:
        polynomials, first = arrays["poly"], arrays["vinit"]
    polynomials, rows = polynomials[:dims].astype(np.int64), np.arange(dims)
    degrees = np.frexp(polynomials)[1] - 1
    m = np.zeros((dims, BITS), np.int64)
    m[:, : first.shape[1]] = first[:dims]
    for j in range(1, BITS):
        following = m[rows, j - degrees]
        for k in range(1, min(j, degrees.max()) + 1):
            a = (k <= degrees) & (polynomials >> np.maximum(degrees - k, 0))
            following ^= a * m[:, j - k] << k
        m[:, j] = np.where(j < degrees, m[:, j], following)
    m[0] = 1  # The first dimension has no polynomial.
    return (m << np.arange(BITS)[::-1]).astype(np.uint32)
