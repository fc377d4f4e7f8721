"""The page of every key. To renew it: python -m ddnerf_jax.settings.reference > docs/keys.md"""

import typing

from ddnerf_jax import keys
from ddnerf_jax.compat import names
from ddnerf_jax.settings import references
from ddnerf_jax.settings.reading import read_bindings

FIRST = """
Config.max_minutes Config.max_steps Config.factor Config.batch_size Config.seed
Config.scene_kind Config.white_bkgd Config.near Config.far Config.llffhold
Config.model Config.field Config.sampler Model.num_samples Config.lr_init
Grid.sizes Grid.radius MLP.net_width Config.learn_exposure Config.refine_poses
"""
"""The keys that most users need."""

_FILES = ("fast", "capture")
_VALUES = "| Key | Default | `fast` | `capture` |"

_INTRODUCTION = """# Keys

Bind a key with `--gin_param Config.factor=4`, or [in a file](configuration.md). The default is
mip-NeRF's or DDNeRF's. With no Gin file, `train` uses the scene's file, then `fast`, and for real
footage `capture`, and [sizes the grid to the scene](configuration.md#shipped-files). The columns
show what those two files change. A run's `config.gin` has the values that it used.

## The keys that most users need
"""

_LEGEND = """
## Reading the full tables

- **Progress** runs from 0 to 1 over a run.
- **Role.** An *architecture* key is fixed for a run. A *data* key is fixed in training, but
  evaluation may change it. A *training* key may change on resuming. A *runtime* key does not affect
  the trained model.
- **Needs.** Binding a key gets a warning if the method lacks one of these traits, and so does not
  read the key.

| Trait | A method has it if |
|---|---|
| `ddnerf`, `hierarchical` | that is its sampler |
| `quantiles` | its sampler is DDNeRF's or the histogram |
| `mlp`, `grid`, `motion`, `decoupled` | its field is of that kind |
| `ipe` | its MLPs read conical frustums |
| `nerf` | its MLPs read points |
| `nerfpp`; `whole_rays` | it is NeRF++; it is not |
| `intervals` | its field is read over intervals |
| `cones` | its field heeds the pixel's width |
| `coarse_color` | its coarse pass has colour |
| `proposal` | its earlier passes have no colour |
| `num_levels` | `Model.num_levels` counts its passes |
"""


def page() -> str:
    """Markdown: the keys that most users need, and then one table for each class."""
    described = keys.all_keys()
    files = [read_bindings([name], ()) for name in _FILES]

    def values(name: str) -> str:
        bound = [f"`{references.spell(f[name].value)}`" if name in f else "" for f in files]
        return f"`{references.spell(described[name].default)}` | {' | '.join(bound)}"

    lines = [_INTRODUCTION, f"{_VALUES} Meaning |", "|---" * 5 + "|"]
    lines += [f"| `{k}` | {values(k)} | {_meaning(k, described[k])} |" for k in FIRST.split()]
    lines.append(_LEGEND)
    for cls in sorted(name for name, cls in keys.CLASSES.items() if keys.is_ours(cls)):
        lines += [f"## {cls}", "", f"{_VALUES} Role | Needs | Meaning |", "|---" * 7 + "|"]
        for name, key in keys.keys_of(keys.CLASSES[cls]).items():
            full, needs = f"{cls}.{name}", " ".join(sorted(key.needs))
            meaning = _meaning(full, key)
            lines.append(f"| `{name}` | {values(full)} | {key.role.value} | {needs} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def _meaning(full: str, key: keys.Key) -> str:
    (cls, name), meaning = full.split("."), key.doc
    if typing.get_origin(key.annotation) is typing.Literal:
        meaning += f". Takes {' or '.join(map(repr, typing.get_args(key.annotation)))}"
    old = [old for old, new in names.KEYS.get(cls, {}).items() if new == name]
    old += [".".join(old) for old, new in names.MOVED_KEYS.items() if (new, old[1]) == (cls, name)]
    return meaning + "".join(f". Also spelled `{each}`" for each in old)


if __name__ == "__main__":
    print(page(), end="")
