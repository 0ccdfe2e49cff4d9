"""The public calls. Each names its quantity, and one pipeline checks, plans and runs it."""

from .find_frame import find_frame
from .pipeline import (
    DEFAULT_SAMPLES,
    MOST_SAMPLES,
    Settings,
    as_key,
    estimate,
    expectation,
    return_probability,
    transport,
)

__all__ = [
    "DEFAULT_SAMPLES",
    "MOST_SAMPLES",
    "Settings",
    "as_key",
    "estimate",
    "expectation",
    "find_frame",
    "return_probability",
    "transport",
]
