"""Threefry-2x32-20 (Salmon et al. 2011) as straight-line code.

It computes what `jax.extend.random.threefry_2x32` does. On a CPU that is a loop which XLA cannot
fuse, and takes over twice as long; JAX's faster Philox does not compile under `shard_map` or
`pmap` in JAX 0.10. Ours also cannot change with JAX's settings, which stored runs rely on.
"""

import jax
import numpy as np

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def first_word(key0: jax.Array, key1: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """The first output word for the counter `(left, right)`. All are uint32."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    left, right = left + key0, right + key1
    for number in range(20):
        rotation = _ROTATIONS[number % 8]
        left += right
        right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        if number % 4 == 3:
            injection = number // 4 + 1
            left += schedule[injection % 3]
            right += schedule[(injection + 1) % 3] + injection
    return left
