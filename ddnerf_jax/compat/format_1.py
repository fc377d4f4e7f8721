"""Runs stored in format 1, which record neither their shipped files nor the keys added since."""

from collections.abc import Collection

RETUNED_FILES = ("fast", "detailed", "dnerf", "dynamic", "decoupled")
"""The shipped files that may have given such a run another model than they give now."""

IMPLIED = "Config.channel_reduction = 'mean'"
"""What such a run was trained with, where the key's default now says otherwise."""


def is_stored_config(keys: Collection[str]) -> bool:
    """Whether a file with these keys, as it spells them, is such a run's `config.gin`."""
    written = {"Config.model", "Config.field", "Config.piece_size", "Config.gc_every"}
    return written <= set(keys) and "Config.sampler" not in keys
