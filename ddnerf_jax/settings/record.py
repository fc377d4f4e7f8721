"""Every binding of a run, as values."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ddnerf_jax import keys
from ddnerf_jax.bake_keys import Bake
from ddnerf_jax.config import Config
from ddnerf_jax.models.method import Method
from ddnerf_jax.settings import references


@dataclasses.dataclass(frozen=True)
class Settings:
    """The job, and the Flax module that it trains."""

    config: Config
    method: Method
    warnings: tuple[str, ...] = ()
    shipped_texts: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)
    """The shipped Gin files that were read, by name."""
    bake: Bake | None = None
    """How the field is baked into splats, in a baked run."""

    def describe(self) -> str:
        """The method, in words."""
        config = self.config
        model = f"{config.model}'s " if "mlp" in self.method.traits else "the "
        return f"{model}{config.field} field with the {config.sampler} sampler"

    def parts(self) -> list[tuple[str, Any]]:
        """Each object that has keys, with its scope."""
        baking = [] if self.bake is None else [("", self.bake)]
        return [("", self.config), *keys.configurables(self.method), *baking]

    def bindings(self) -> dict[str, Any]:
        """Every binding in force. A key has a scope only where two networks differ."""
        traits = self.method.traits
        scoped: dict[str, dict[str, Any]] = {}
        for scope, part in self.parts():
            for name, described in keys.keys_of(type(part)).items():
                if described.needs <= traits:
                    key = f"{type(part).__name__}.{name}"
                    scoped.setdefault(key, {})[f"{scope}/{key}"] = getattr(part, name)
        found: dict[str, Any] = {}
        for key, by_scope in scoped.items():
            first, *others = by_scope.values()
            found |= {key: first} if all(other == first for other in others) else by_scope
        return found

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
