"""The functions that a binding may name with `@`."""

from typing import Any

import gin
import jax

from ddnerf_jax.core.volume import capped_exp

_NAMES: dict[Any, str] = {}

for _name in ("relu", "sigmoid", "softplus", "elu", "gelu", "leaky_relu", "silu", "tanh"):
    _function = getattr(jax.nn, _name)
    _NAMES[_function] = f"flax.nn.{_name}"
    gin.external_configurable(_function, _name, module="flax.nn")

_NAMES[capped_exp] = "ddnerf_jax.capped_exp"
gin.external_configurable(capped_exp, "capped_exp", module="ddnerf_jax")


def known() -> list[str]:
    """The name of every function."""
    return [f"@{name}" for name in _NAMES.values()]


def resolve(reference: gin.config.ConfigurableReference) -> Any:
    """The function itself, without Gin's wrapper. Users may have registered their own."""
    function = reference.configurable.wrapped
    _NAMES.setdefault(function, reference.configurable.selector)
    return function


def spell(value: Any) -> str:
    """A value as a Gin file writes it."""
    return f"@{_NAMES.get(value, value)}" if callable(value) else repr(value)
