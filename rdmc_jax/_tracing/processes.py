"""Lets the processes of a distributed run agree on a number."""

import jax
import numpy as np
from jax.experimental import multihost_utils


def is_main_process() -> bool:
    return jax.process_index() == 0


def from_main_process(number: int) -> int:
    """The main process's value, so that all take the same branch."""
    return int(_gather(number)[0])


def in_any_process(number: int) -> int:
    return int(_gather(number).max())


def _gather(number: int) -> np.ndarray:
    if jax.process_count() == 1:
        return np.array([number])
    return np.asarray(multihost_utils.process_allgather(np.asarray(number)))
