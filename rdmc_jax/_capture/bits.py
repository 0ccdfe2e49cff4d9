"""JAX's counter-based generator, applied to arrays of keys and counters as they stand.

It is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, SC11). JAX's own is a loop of
many passes on a CPU, and this is one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, UInt32

from .._core import is_double

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)


def as_two_words(words: UInt32[Array, " words"]) -> Words:
    """Fold a key of any kind into one for `threefry`."""
    key = words[0], words[1]
    for first, second in words[2:].reshape(-1, 2):
        key = threefry(key, first, second)
    return key


def threefry(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """Return two random words for each key and pair of counters. All four broadcast together."""
    *keys, x, y = (jnp.asarray(each).astype(jnp.uint32) for each in (*key, first, second))
    keys.append(keys[0] ^ keys[1] ^ _PARITY)
    x, y = x + keys[0], y + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = (y << turn | y >> 32 - turn) ^ x
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + np.uint32(group)
    if not is_double():
        return x, y
    # XLA would work out all the rounds again for each of two results.
    both = lax.optimization_barrier(x.astype(jnp.uint64) << 32 | y.astype(jnp.uint64))
    return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)
