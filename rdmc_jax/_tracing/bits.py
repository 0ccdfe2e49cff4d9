"""JAX's counter-based generator, applied to arrays of keys and counters as they stand."""

import jax.numpy as jnp
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, ArrayLike, UInt32

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


def threefry(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """Return two random words for each key and pair of counters. All four broadcast together."""
    words = [jnp.asarray(each).astype(jnp.uint32) for each in (*key, first, second)]
    # Threefry needs all four in one shape, even along an axis that vmap adds to only one.
    zeros = 0 * (words[0] + words[1] + words[2] + words[3])
    return tuple(threefry2x32_p.bind(*(word + zeros for word in words)))
