"""Letting a faster twin stand in for a pure function, which remains its definition."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")
Twins = Mapping[Callable[..., Any], Callable[..., Any]]

_twins: contextvars.ContextVar[Twins | None] = contextvars.ContextVar("twins", default=None)


def replaceable(definition: Callable[_P, _R]) -> Callable[_P, _R]:
    """Marks a function that may have a twin. A twin declines by returning `NotImplemented`."""

    @functools.wraps(definition)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        twin = (_twins.get() or {}).get(call)
        result = NotImplemented if twin is None else twin(*args, **kwargs)
        return definition(*args, **kwargs) if result is NotImplemented else result

    return call


@contextlib.contextmanager
def using(twins: Twins) -> Iterator[None]:
    """Calls each function's twin within the block. Open it inside `jit`, where tracing happens."""
    token = _twins.set(twins)
    try:
        yield
    finally:
        _twins.reset(token)
