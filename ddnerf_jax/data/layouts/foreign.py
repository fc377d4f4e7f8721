"""Recognises other programs' layouts, which are not read, so that a refusal can name them."""

from pathlib import Path

# Each layout, and the patterns of files that together mark it.
_MARKS = (
    ("Nerfies", ("dataset.json", "scene.json")),
    ("Nerfies", ("dataset.json", "camera/*.json")),
    ("Record3D", ("metadata.json", "rgb")),
    ("Record3D", ("metadata*", "rgbd")),
    ("Polycam", ("keyframes/*cameras",)),
    ("SDFStudio", ("meta_data.json",)),
    ("IDR or NeuS", ("cameras*.npz",)),
    ("MVSNet", ("cams/*_cam.txt",)),
    ("OpenSfM", ("reconstruction.json",)),
    ("Meshroom", ("*.sfm",)),
    ("Metashape", ("camera*.xml",)),
    ("VisualSFM", ("*.nvm",)),
    ("Bundler", ("bundle*.out",)),
)


def recognise(folder: Path) -> str | None:
    """The program whose layout `folder` looks like, if it is a known one."""
    found = (name for name, marks in _MARKS if all(any(folder.glob(mark)) for mark in marks))
    return next(found, None)
