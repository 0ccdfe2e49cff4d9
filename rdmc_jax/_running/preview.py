"""Stops an eager call once it is planned and compiled, and tells what it would have run."""

import dataclasses
from collections.abc import Callable
from contextvars import ContextVar

from .._results import Choice

_IS_PREVIEW = ContextVar("is_preview", default=False)


@dataclasses.dataclass
class Preview(BaseException):
    """What a call would run. It is no `Exception`, so that nothing on its way out takes it for one.

    Attributes:
        step: the longest that is taken, or None if the answer is a closed form.
        run_bytes: what the run needs beyond what the process holds, with all its threads.
    """

    method: str
    sampler: str
    choice: Choice | None
    dims: int
    sampled_dims: int
    samples: int
    solver: str
    step: float | None
    run_bytes: int


def is_preview() -> bool:
    return _IS_PREVIEW.get()


def previewed(call: Callable[[], object]) -> Preview:
    """Take a call of an estimator as far as its first trajectory, pilots aside."""
    token = _IS_PREVIEW.set(True)
    try:
        call()
    except Preview as preview:
        return preview
    finally:
        _IS_PREVIEW.reset(token)
    raise AssertionError("The call ran no estimator.")
