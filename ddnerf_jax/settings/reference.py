"""The page of every key. To renew it: python -m ddnerf_jax.settings.reference > docs/keys.md"""

import typing

from ddnerf_jax import keys
from ddnerf_jax.compat import names
from ddnerf_jax.settings import references

_INTRODUCTION = """# Keys

Every Gin key, from its declaration. [Configuration](configuration.md) says how to bind one.

- **Role.** An *architecture* key is fixed for a run. A *data* key is fixed in training, but
  evaluation may change it. A *training* key may change on resuming. A *runtime* key does not affect
  the trained model.
- **Needs.** A method reads the key only if its sampler and field have these traits. Binding any
  other key gets a warning.

| Trait | A method has it if |
|---|---|
| `ddnerf`, `hierarchical`; `quantiles` | that is its sampler; its sampler is not the hierarchical |
| `mlp`, `grid`, `motion`, `decoupled` | its field is of that kind |
| `ipe`, `nerf`, `nerfpp` | its MLPs read frustums, points, or both sides of a sphere |
| `intervals`, `cones` | its field is read over intervals; heeds the pixel's width |
| `coarse_color`, `proposal` | its coarse pass has colour; learns from the interlevel loss |
| `num_levels`, `whole_rays` | that key counts its passes; it is not NeRF++ |
"""


def page() -> str:
    """Markdown, with one table for each class."""
    lines = [_INTRODUCTION]
    for cls in sorted(keys.CLASSES):
        lines += [f"## {cls}", "", "| Key | Default | Role | Needs | Meaning |", "|---" * 5 + "|"]
        old_names = {new: old for old, new in names.KEYS.get(cls, {}).items()}
        for name, key in keys.keys_of(keys.CLASSES[cls]).items():
            meaning = key.doc
            if typing.get_origin(key.annotation) is typing.Literal:
                meaning += f". Takes {' or '.join(map(repr, typing.get_args(key.annotation)))}"
            if name in old_names:
                meaning += f". Also spelled `{old_names[name]}`"
            default, needs = references.spell(key.default), " ".join(sorted(key.needs))
            lines.append(f"| `{name}` | `{default}` | {key.role.value} | {needs} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
