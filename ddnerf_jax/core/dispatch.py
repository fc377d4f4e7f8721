"""Letting a native kernel stand in for a pure function, which remains its definition."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")
Twins = Mapping[Callable[..., Any], Callable[..., Any]]
"""Pairs of a function and the kernel that gives the same."""

_kernels: contextvars.ContextVar[Twins | None] = contextvars.ContextVar("kernels", default=None)


def replaceable(definition: Callable[_P, _R]) -> Callable[_P, _R]:
    """Marks a function that may have a kernel, which declines by returning `NotImplemented`."""

    @functools.wraps(definition)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        kernel = (_kernels.get() or {}).get(call)
        result = NotImplemented if kernel is None else kernel(*args, **kwargs)
        return definition(*args, **kwargs) if result is NotImplemented else result

    return call


@contextlib.contextmanager
def using(kernels: Twins) -> Iterator[None]:
    """Calls each function's kernel within the block. Open it inside `jit`, where JAX traces."""
    token = _kernels.set(kernels)
    try:
        yield
    finally:
        _kernels.reset(token)
