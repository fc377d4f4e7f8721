"""Annotations that say which values a binding accepts, and the check that reads them."""

import dataclasses
import math
import typing
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal

from ddnerf_jax.errors import UserError
from ddnerf_jax.keys import keys_of


@dataclasses.dataclass(frozen=True)
class Limit:
    """A condition on a number, and the words for it."""

    words: str
    holds: Callable[[float], bool]


Count = Annotated[int, Limit("of at least 1", lambda x: x >= 1)]
Whole = Annotated[int, Limit("of at least 0", lambda x: x >= 0)]
Side = Annotated[int, Limit("from 2 to 8192", lambda x: 2 <= x <= 8192)]
Seed = Annotated[int, Limit("from 0 to 2147483647", lambda x: 0 <= x < 2**31)]
Degree = Annotated[int, Limit("from -16 to 24", lambda x: -16 <= x <= 24)]
Positive = Annotated[float, Limit("above 0", lambda x: x > 0)]
NonNegative = Annotated[float, Limit("of at least 0", lambda x: x >= 0)]
Fraction = Annotated[float, Limit("from 0 to 1", lambda x: 0 <= x <= 1)]
Activation = Callable[[Any], Any]
Names = Annotated[tuple[str, ...], "It may be empty."]

_KINDS: dict[Any, tuple[str, Callable[[Any], bool]]] = {
    bool: ("True or False", lambda x: isinstance(x, bool)),
    int: ("a whole number", lambda x: type(x) is int),
    float: ("a number", lambda x: type(x) is int or (isinstance(x, float) and math.isfinite(x))),
    str: ("a quoted string", lambda x: isinstance(x, str)),
    Activation: ("a function, such as @flax.nn.relu", callable),
}


def binding_types(cls: type) -> dict[str, Any]:
    """The annotation of each of a class's keys."""
    return {name: key.annotation for name, key in keys_of(cls).items()}


def check_choice(key: str, value: Any, choices: Iterable[Any], hint: str = "") -> None:
    """Refuses a value that is not one of `choices`."""
    if not any(value == choice and type(value) is type(choice) for choice in choices):
        raise UserError(f"{key} is {value!r}. Set it to {' or '.join(map(repr, choices))}.{hint}")


def check_value(key: str, value: Any, annotation: Any) -> None:
    """Refuses a value of the wrong type or outside its range."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Literal:
        return check_choice(key, value, arguments)
    if annotation == Names:
        return None if value == () else check_value(key, value, arguments[0])
    if origin is tuple:
        if not isinstance(value, tuple) or not value:
            raise UserError(f"{key} is {value!r}. Set it to a list of one or more values.")
        for item in value if arguments[1:] == (...,) else ():
            check_value(f"An item of {key}", item, arguments[0])
        return None
    kind, *limits = arguments if origin is Annotated else (annotation,)
    if kind not in _KINDS:  # A user's key may have any annotation.
        return None
    noun, is_kind = _KINDS[kind]
    if not (is_kind(value) and all(limit.holds(value) for limit in limits)):
        wanted = " ".join([noun, *(limit.words for limit in limits)])
        raise UserError(f"{key} is {value!r}. Set it to {wanted}.")
    return None


def check_fields(instance: Any) -> None:
    """Checks every binding of a dataclass against its annotation."""
    cls = type(instance)
    for name, annotation in binding_types(cls).items():
        check_value(f"{cls.__name__}.{name}", getattr(instance, name), annotation)
