"""Checking bindings and building `Settings` from them."""

import difflib
import os
from collections.abc import Sequence
from typing import Any

from ddnerf_jax.config import Config
from ddnerf_jax.errors import UserError
from ddnerf_jax.limits import binding_types, check_choice, check_value
from ddnerf_jax.models import METHODS
from ddnerf_jax.models.method import Method
from ddnerf_jax.models.nerfpp import NerfPP
from ddnerf_jax.models.sampling import Model
from ddnerf_jax.settings.record import Settings
from ddnerf_jax.settings.statements import Binding, Reader, find_file, shipped_files

GinFiles = Sequence[str | os.PathLike[str]]

_METHODS = [method for by_field in METHODS.values() for method in by_field.values()]
_NETWORKS = [network for method in _METHODS for network in method.networks.values()]
_CLASSES = {cls.__name__: cls for cls in (Config, Model, *(cls for _, cls in _NETWORKS))}
_ALIASES = {"MipNerfModel": "Model"}
_LENGTHS = {"Config.max_steps", "Config.max_minutes"}
_FULL_SIZE = "full_size"
_SIZES = {"MLP.net_depth", "MLP.net_width"}
KEYS = [f"{name}.{key}" for name, cls in _CLASSES.items() for key in binding_types(cls)]


def _checked(binding: Binding) -> Binding:
    """The binding under its usual name, if its key exists and its value fits."""
    name = binding.cls.rpartition(".")[2]
    binding = binding._replace(cls=_ALIASES.get(name, name))
    if (key := f"{binding.cls}.{binding.name}") not in KEYS:
        close = [k for k in KEYS if k.endswith(f".{binding.name}")]
        close += difflib.get_close_matches(key, KEYS, n=1)
        hint = f"Did you mean {close[0]}?" if close else "docs/configuration.md lists the keys."
        raise UserError(f"{binding.place}: there is no key {key}. {hint}")
    cls = _CLASSES[binding.cls]
    if binding.scope and (binding.scope, cls) not in _NETWORKS:
        raise UserError(
            f"{binding.place}: the scope of {binding.key} is unknown. "
            "Only networks take one, coarse/ or fine/."
        )
    try:
        check_value(binding.key, binding.value, binding_types(cls)[binding.name])
    except UserError as error:
        raise UserError(f"{binding.place}: {error}") from None
    return binding


def read_bindings(gin_files: GinFiles, gin_params: Sequence[str]) -> dict[str, Binding]:
    """The last binding of each key.

    A key also replaces its scoped forms in earlier files, and a run's length in steps or in
    minutes replaces an earlier file's length in the other. A binding in the scope `full_size/`
    is dropped if an earlier one has sized the networks, so that a method's file can hold its
    paper's figures and still follow `small`.
    """
    reader = Reader()
    sources = [list(reader.read_file(find_file(name))) for name in gin_files]
    sources.append([binding for text in gin_params for binding in reader.read_text(text.strip())])
    for name in reader.unused_macros():
        close = [key for key in KEYS if key.endswith(f".{name}")] or [f"Config.{name}"]
        raise UserError(f"`{name} = ...` sets nothing. A key needs its class, as in {close[0]}.")
    bindings: dict[str, Binding] = {}
    resized = False
    for source in sources:
        new = {}
        for written in source:
            conditional = written.scope == _FULL_SIZE
            binding = _checked(
                reader.resolve(written._replace(scope="") if conditional else written)
            )
            if not (conditional and resized):
                new[binding.key] = binding
            resized |= not conditional and f"{binding.cls}.{binding.name}" in _SIZES
        replaced = set(new)
        if any(new[key].value for key in _LENGTHS & replaced):
            replaced |= _LENGTHS
        bindings = {k: b for k, b in bindings.items() if f"{b.cls}.{b.name}" not in replaced} | new
    return bindings


def _build(cls: type, bindings: dict[str, Binding], scope: str = "") -> Any:
    ours = [b for b in bindings.values() if b.cls == cls.__name__ and b.scope in ("", scope)]
    try:
        return cls(**{b.name: b.value for b in sorted(ours, key=lambda b: bool(b.scope))})
    except UserError as error:  # Gin adds a line about its own workings.
        raise UserError(str(error).partition("\n  In call to configurable")[0]) from None


def _is_idle(binding: Binding, method: type[Method]) -> bool:
    """Whether `method` never reads the binding."""
    if binding.cls in ("Config", "Model"):
        return binding.key in method.ignores
    return not any(
        cls.__name__ == binding.cls and binding.scope in ("", scope)
        for scope, cls in method.networks.values()
    )


def _check_together(config: Config, method: Method) -> None:
    """Refuses a job that the method cannot do."""
    if isinstance(method, NerfPP) and config.scene_kind != "unbounded":
        raise UserError(
            f"Config.model {config.model!r} needs the cameras inside the unit sphere, but "
            f"Config.scene_kind is {config.scene_kind!r}. Set it to 'unbounded', or give "
            f"--gin_file {config.model} last."
        )
    opaque = method.model.huge_last_delta and "Model.huge_last_delta" not in method.ignores
    if opaque and config.random_background:
        raise UserError(
            "Model.huge_last_delta hides the background for good, so a model cannot learn to "
            "show Config.random_background. Set one of them to False, or give small before nerf."
        )


def load_settings(gin_files: GinFiles = (), gin_params: Sequence[str] = ()) -> Settings:
    """Reads Gin files and then single bindings, each overriding those before.

    A file is a path or the bare name of a shipped one. Gin's global bindings are not changed.
    """
    if isinstance(gin_files, str) or isinstance(gin_params, str):
        raise UserError("gin_files and gin_params are lists. Write ['small'], not 'small'.")
    bindings = read_bindings(gin_files, gin_params)
    config = _build(Config, bindings)
    check_choice("Config.model", config.model, METHODS)
    check_choice("Config.field", config.field, METHODS[config.model])
    kind = METHODS[config.model][config.field]
    networks = {name: _build(cls, bindings, scope) for name, (scope, cls) in kind.networks.items()}
    method = kind(_build(Model, bindings), **networks)
    method.check()
    _check_together(config, method)
    # Shipped files hold keys for several methods, so that they compose.
    shipped = tuple(f"{path}," for path in shipped_files().values())
    theirs = [binding for binding in bindings.values() if not binding.place.startswith(shipped)]
    idle = [binding.key for binding in theirs if _is_idle(binding, kind)]
    warning = (
        f"Config.model {config.model!r} with field {config.field!r} does not use {', '.join(idle)}."
    )
    return Settings(config, method, (warning,) if idle else ())
