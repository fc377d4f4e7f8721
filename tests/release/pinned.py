"""The runs that release 0fc9020 stored, and what is read from each through the public API."""

import hashlib
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures/release"
STORED_STEP, NEXT_SAVE, LAST_STEP = 296, 300, 400
"""Each run was interrupted at the first of these, four steps before its next checkpoint."""


class Case(NamedTuple):
    """The arguments of the command that began a run."""

    scene: str
    gin_files: list[str]
    gin_params: list[str]


_JOB = [
    f"Config.max_steps = {LAST_STEP}",
    f"Config.save_every = {NEXT_SAVE}",
    "Config.batch_size = 128",
    "Config.render_every = 0",
    "Model.num_samples = 8",
]
_MLP = [*_JOB, "MLP.net_depth = 2", "MLP.net_width = 16", "MLP.net_width_condition = 8"]
_MLP += ["Model.max_deg_point = 3"]
_THESIS = [*_MLP, "Config.lr_init = 0.02", "Config.lr_final = 0.002", "Config.lr_delay_steps = 20"]
_SMALL = [*_MLP, "Config.lr_init = 0.02", "Config.lr_delay_steps = 20"]
_DEFORMED = [*_SMALL, "Deformation.net_depth = 2", "Deformation.net_width = 16"]
_GENTLE = [*_MLP, "MLP.net_width_condition = 16", "Config.lr_final = 0.002"]
_GENTLE += ["Config.lr_delay_steps = 40"]  # With `_SMALL`, these runs' ReLUs die.
_OUTER = [*_SMALL, "Model.outer_deg_point = 2", "Model.max_deg_point = 5"]
_OUTER += ["Model.density_bias = 1.0"]  # Or the background explains all, and the inside is empty.
_GRID = [*_JOB, "Grid.sizes = (6, 16)", "Grid.hash_rows = 512", "Grid.net_width = 16"]
_GRID += ["Grid.proposal_size = 10", "Grid.proposal_samples = 16"]
_MOTION = [*_GRID, "Motion.sizes = (8,)", "Motion.time_size = 6", "Motion.proposal_size = 6"]
_MOTION += ["Motion.proposal_times = 4"]
# With the shipped weights, so short a run leaves the static field empty.
_LAYERS = [*_MOTION, "Config.moving_loss_mult = 0.05", "Config.change_loss_mult = 0.1"]
_DD = "Config.model = 'ddnerf'"

CASES = {
    "ddnerf_mlp": Case("bounded", ["blender"], _THESIS),
    "ddnerf_grid": Case("bounded", ["blender", "fast"], [*_GRID, _DD]),
    "ddnerf_tnerf": Case("moving", ["blender", "small", "tnerf"], _GENTLE),
    "ddnerf_dnerf": Case("moving", ["blender", "small", "dnerf"], _DEFORMED),
    "ddnerf_dynamic": Case("moving", ["blender", "dynamic"], [*_MOTION, _DD]),
    "ddnerf_decoupled": Case("moving", ["blender", "decoupled"], [*_LAYERS, _DD]),
    "mipnerf_mlp": Case("bounded", ["blender", "mipnerf"], _THESIS),
    "mipnerf_grid": Case("bounded", ["blender", "fast"], _GRID),
    "mipnerf_tnerf": Case("moving", ["blender", "small", "mipnerf", "tnerf"], _SMALL),
    "mipnerf_dnerf": Case("moving", ["blender", "small", "mipnerf", "dnerf"], _DEFORMED),
    "mipnerf_dynamic": Case("moving", ["blender", "dynamic"], _MOTION),
    "mipnerf_decoupled": Case("moving", ["blender", "decoupled"], _LAYERS),
    "nerf_mlp": Case("bounded", ["blender", "small", "nerf"], _GENTLE),
    "nerfpp_mlp": Case("unbounded", ["real360", "small", "nerfpp"], _OUTER),
    "ddnerf_pp_mlp": Case("unbounded", ["real360", "small", "ddnerf_pp"], _OUTER),
    "fast_forward_facing": Case("forward_facing", ["llff", "fast"], _GRID),
    "fast_unbounded": Case("unbounded", ["real360", "fast"], _GRID),
}
"""One run for each `Config.model` and `Config.field`, and `fast` on the other kinds of scene."""


def unpack(name, folder):
    """Puts a run in `folder`/run, its scene in `folder`/scene and expected.npz beside them."""
    for archive, target in [(name, folder), (f"scene_{CASES[name].scene}", folder / "scene")]:
        with zipfile.ZipFile(FIXTURES / f"{archive}.zip") as file:
            file.extractall(target)


def renders(run):
    """Every output for the first test view: at two times if it has one, and of every layer."""
    camera = run.scene().cameras("test").take([0])
    views = {"still": camera}
    if camera.time is not None:
        views = {"early": camera.at_time(0.15), "late": camera.at_time(0.8)}
    found = {}
    for view, camera in views.items():
        for layer in ("", *run.settings.method.layers):
            rendering = run.render(camera, layer=layer)
            for output in ("color", "distance", "acc", "coarse_distance"):
                found[f"{view}/{layer or 'all'}/{output}"] = getattr(rendering, output)
    return found


def parameter_changes(before, after):
    """How each array moved. It is named by its earlier values, so that its path may change."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return {
        hashlib.sha256(np.asarray(old).tobytes()).hexdigest()[:16]: np.ravel(new - old)
        for old, new in pairs
    }
