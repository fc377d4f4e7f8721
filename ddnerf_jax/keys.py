"""Gin keys that describe themselves.

A key is a dataclass field with a default, in a `configurable` class. Its annotation says which
values it accepts (see `limits`), and `key` says the rest. The warnings about unread keys, the keys
that are fixed for a run, `config.gin` and docs/keys.md all follow from that.
"""

import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import gin

_Class = TypeVar("_Class", bound=type)


class Role(enum.Enum):
    """When a key may change."""

    ARCHITECTURE = "architecture"  # It gives a run's parameters their meaning, so never.
    DATA = "data"  # It says which pixels train. Evaluation may use another value.
    TRAINING = "training"  # At any time.
    RUNTIME = "runtime"  # At any time, and the trained model is the same.


ARCHITECTURE, DATA, TRAINING, RUNTIME = Role


class Key(NamedTuple):
    """What is known of one key."""

    default: Any
    annotation: Any
    doc: str = ""
    role: Role = ARCHITECTURE
    needs: frozenset[str] = frozenset()  # The traits that a method must have to read it.


SCOPES = ("coarse", "fine")

CLASSES: dict[str, type] = {}
"""Every class that has keys, by its name in Gin."""


def configurable(cls: _Class) -> _Class:
    """Makes the class's attributes into Gin keys."""
    CLASSES[cls.__name__] = cls = gin.configurable(module="ddnerf_jax")(cls)
    return cls


def key(default: Any, doc: str, role: Role = TRAINING, needs: str = "", **options: Any) -> Any:
    """Declares a key. `needs` lists traits, with spaces between. `options` go to `field`."""
    described = {"doc": doc, "role": role, "needs": frozenset(needs.split())}
    return dataclasses.field(default=default, metadata={"key": described}, **options)


def keys_of(cls: type) -> dict[str, Key]:
    """The keys of a dataclass or a Flax module, by name."""
    return {
        field.name: Key(field.default, field.type, **field.metadata.get("key", {}))
        for field in dataclasses.fields(cls)
        if field.default is not dataclasses.MISSING and field.name not in ("parent", "name")
    }


def all_keys() -> dict[str, Key]:
    """Every key, as `Class.name`."""
    return {
        f"{prefix}.{name}": described
        for prefix, cls in CLASSES.items()
        for name, described in keys_of(cls).items()
    }


def describe(binding: str) -> Key:
    """The key that `scope/Class.name` binds."""
    cls, name = binding.rpartition("/")[2].split(".")
    return keys_of(CLASSES[cls])[name]


def configurables(part: Any, attribute: str = "") -> Iterator[tuple[str, Any]]:
    """Each configurable object within `part`, with its scope.

    An attribute whose name ends in `coarse` or `fine` has the scope of that name.
    """
    if type(part).__name__ in CLASSES:
        yield next((scope for scope in SCOPES if attribute.endswith(scope)), ""), part
    for field in dataclasses.fields(part):
        if field.name != "parent" and _is_part(value := getattr(part, field.name)):
            yield from configurables(value, field.name)


def _is_part(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)
