"""A `jit` for tests that spend their time compiling. Reference tests use the ordinary one."""

import functools
from typing import Any

import jax


def _options() -> dict[str, Any]:
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
    }
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA have dropped the second.
        del options["xla_cpu_use_fusion_emitters"]
    return options


jit = functools.partial(jax.jit, compiler_options=_options())
