"""The runs that release e0854b0 stored, in format 2."""

import zipfile
from pathlib import Path
from typing import NamedTuple

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures/release_2"
STORED_STEP, NEXT_SAVE, LAST_STEP = 296, 300, 400
"""Each run was interrupted at the first of these, four steps before its next checkpoint."""


class Case(NamedTuple):
    """The arguments of the command that began a run."""

    scene: Path
    gin_files: list[str]
    gin_params: list[str]


_TINY = [
    f"Config.max_steps = {LAST_STEP}",
    f"Config.save_every = {NEXT_SAVE}",
    "Config.batch_size = 128",
    "Model.num_samples = 8",
    "Grid.sizes = (6, 16)",
    "Grid.hash_rows = 512",
    "Grid.net_width = 16",
    "Grid.proposal_size = 10",
    "Grid.proposal_samples = 16",
    "SurfaceGrid.samples = 8",
    "SurfaceGrid.sizes = (6, 12)",
    "SurfaceGrid.hash_rows = 512",
]
CASES = {
    "fast": Case(FIXTURES.with_name("release") / "scene_bounded.zip", ["blender", "fast"], _TINY),
    "capture": Case(FIXTURES / "scene_room.zip", ["real360", "fast", "capture"], _TINY),
}
"""The room has sparse points, drifting exposure and imperfect poses."""


def unpack(name, folder):
    """Puts a run in `folder`/run, its scene in `folder`/scene and expected.npz beside them."""
    for archive, target in [(FIXTURES / f"{name}.zip", ""), (CASES[name].scene, "scene")]:
        with zipfile.ZipFile(archive) as file:
            file.extractall(folder / target)


def renders(run):
    """Every output for the first test view, and its colour at the steady exposure."""
    camera = run.scene().cameras("test").take([0])
    return run.render(camera)._asdict() | {"steady": run.render(camera, steady=True).color}


def training_error(run):
    """The mean squared error over the training views."""
    views, background = run.scene().views("train"), run.settings.config.background
    errors = [
        ((run.render(views.cameras.take([i])).color - views.image(i, background)) ** 2).mean()
        for i in range(len(views))
    ]
    return sum(errors) / len(errors)
