"""Every binding of a run, as values."""

import dataclasses
from typing import Any

from ddnerf_jax.config import Config
from ddnerf_jax.limits import binding_types
from ddnerf_jax.models.method import Method
from ddnerf_jax.settings import references


def _values(instance: Any) -> dict[str, Any]:
    cls = type(instance)
    return {f"{cls.__name__}.{name}": getattr(instance, name) for name in binding_types(cls)}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The job, and the Flax module that it trains."""

    config: Config
    method: Method
    warnings: tuple[str, ...] = ()

    def bindings(self) -> dict[str, Any]:
        """Every binding in force. A key has a scope only where two networks differ."""
        found = _values(self.config) | _values(self.method.model)
        scoped: dict[str, dict[str, Any]] = {}
        for attribute, (scope, _) in self.method.networks.items():
            for key, value in _values(getattr(self.method, attribute)).items():
                scoped.setdefault(key, {})[f"{scope}/{key}"] = value
        for key, by_scope in scoped.items():
            first, *others = by_scope.values()
            found |= {key: first} if all(other == first for other in others) else by_scope
        return {key: value for key, value in found.items() if key not in self.method.ignores}

    def to_gin(self) -> str:
        """A Gin file that gives these settings again."""
        lines = [f"{key} = {references.spell(value)}\n" for key, value in self.bindings().items()]
        return "".join(lines)

    def differences(self, other: "Settings") -> dict[str, str]:
        """For each key whose value is another in `other`, a line that says so."""
        ours, theirs = self.bindings(), other.bindings()
        lines = {}
        for key in ours | theirs:
            shared = key.rpartition("/")[2]
            old, new = ours.get(key, ours.get(shared)), theirs.get(key, theirs.get(shared))
            if old is not None and new is not None and old != new:
                lines[key] = f"{key} was {references.spell(old)} and is now {references.spell(new)}"
        return lines
