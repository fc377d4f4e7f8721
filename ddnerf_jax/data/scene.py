"""A scene, whatever its layout: splits, normalised cameras, and pixels when they are asked for."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddnerf_jax.cameras.camera import Cameras, join_cameras
from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.config import Config
from ddnerf_jax.data import framing, images
from ddnerf_jax.data.capture import SPLITS, Capture, Frame
from ddnerf_jax.data.layouts import read_capture
from ddnerf_jax.data.parallel import map_images
from ddnerf_jax.data.photos import Photo, check_mask, choose_photo, size_warnings
from ddnerf_jax.data.views import Views, decode_views, short_names
from ddnerf_jax.errors import UserError


@dataclasses.dataclass(frozen=True, eq=False)
class Scene:
    """A scene that holds no pixels yet."""

    layout: str
    space: Space
    warnings: list[str]
    rig: Rig
    fingerprint: str  # Of the training cameras; the same wherever the folder is.
    photos: dict[str, list[Photo]]  # By split.
    points: np.ndarray | None  # The layout's sparse points, in the normalised frame.

    @property
    def splits(self) -> tuple[str, ...]:
        """'train', 'test', and 'val' between them if the scene has one."""
        return tuple(self.photos)

    def count(self, split: str) -> int:
        """The number of views in `split`."""
        return len(self._split(split))

    def cameras(self, split: str) -> Cameras:
        """The cameras of `split`, in the normalised frame and at `Config.factor`."""
        return _cameras(self._split(split), self.space)

    def views(self, split: str, indices: Sequence[int] | np.ndarray | None = None) -> Views:
        """Decodes the photos of `split`, or those of them at `indices`."""
        photos = self._split(split)
        names = short_names(photos)
        chosen = list(range(len(photos)) if indices is None else indices)
        return decode_views(
            [photos[i] for i in chosen],
            [names[i] for i in chosen],
            self.cameras(split).take(chosen),
            f"Reading {split} images",
        )

    def check_images(self) -> None:
        """Refuses a damaged image or mask in any split, so that it cannot fail a finished run."""

        def check(photo: Photo) -> None:
            images.check_whole(photo.source)
            if photo.frame.mask is not None:
                check_mask(photo)
                images.check_whole(photo.frame.mask)

        every = [photo for photos in self.photos.values() for photo in photos]
        map_images(check, every, "Checking images")

    def _split(self, split: str) -> list[Photo]:
        if split not in self.photos:
            raise UserError(
                f"The scene has no {split!r} split. Choose one of {', '.join(self.splits)}."
            )
        return self.photos[split]


def load_scene(data_dir: str | Path, config: Config, space: Space | None = None) -> Scene:
    """Reads the cameras and the images' headers. A run's stored `space` is used as it is."""
    capture = read_capture(Path(data_dir).expanduser(), config.dataset_loader)
    factor = max(config.factor, 1)
    frames, warnings = _split_frames(capture, config.llffhold)
    photos = {
        split: [choose_photo(frame, factor, capture.source) for frame in members]
        for split, members in frames.items()
    }
    warnings = capture.warnings + warnings + size_warnings(photos["train"], factor)
    cameras = join_cameras([frame.camera for frame in capture.frames])
    if space is None:
        space, doubts = framing.fit_space(capture, cameras, config)
        warnings += doubts
    rig = Rig(
        _cameras(photos["train"], space),
        space.cameras_from_user(cameras).camtoworld,
        framing.content_depths(capture, space),
        _own_path(capture, photos["train"][0], space),
    )
    points = None if capture.points is None else space.points_from_user(capture.points)
    return Scene(
        capture.layout, space, warnings, rig, _fingerprint(frames["train"]), photos, points
    )


def _split_frames(capture: Capture, hold: int) -> tuple[dict[str, list[Frame]], list[str]]:
    """The layout's own splits. Without a test split, every `hold`-th image by name is one."""
    splits = {s: [f for f in capture.frames if (f.split or "train") == s] for s in SPLITS}
    train, warnings = splits["train"], []
    if not train:
        raise UserError(
            " ".join([f"{capture.source} leads to no training images.", *capture.warnings])
            + " Put the images where it says."
        )
    if not splits["test"] and splits["val"]:
        splits["test"], splits["val"] = splits["val"], []
        warnings.append("The scene has no test split, so its validation images are used as one.")
    elif not splits["test"]:
        # Every size of a multiscale photo has the same pose, and goes to the same side.
        first = [frame for frame in train if not frame.level]
        held = sorted(first, key=lambda frame: frame.name)[::hold]
        poses = {frame.camera.camtoworld.tobytes() for frame in held}
        held += [f for f in train if f.level and f.camera.camtoworld.tobytes() in poses]
        taken = {id(frame) for frame in held}
        splits["test"], splits["train"] = held, [f for f in train if id(f) not in taken]
        if not splits["train"]:
            raise UserError(
                f"With Config.llffhold = {hold}, none of the {len(train)} images of "
                f"{capture.source} is left to train on. Use more images, or raise it."
            )
        if train[0].split is not None:
            warnings.append(f"The scene has no test split, so one image in {hold} is held out.")
    return {split: members for split, members in splits.items() if members}, warnings


def _cameras(photos: list[Photo], space: Space) -> Cameras:
    cameras = join_cameras([photo.frame.camera for photo in photos])
    size = np.array([photo.size for photo in photos], np.int32)
    # The whole photo is resized, so each axis has its own ratio where sizes were rounded.
    intrinsics = cameras.intrinsics * np.tile(size / cameras.size, 2)
    return space.cameras_from_user(cameras._replace(intrinsics=intrinsics, size=size))


def _own_path(capture: Capture, like: Photo, space: Space) -> Cameras | None:
    """The data set's path, reduced as much as the photos are."""
    if capture.path is None:
        return None
    size = np.rint(capture.path.size * (like.size / like.frame.camera.size[0])).clip(1)
    return space.cameras_from_user(capture.path.resized(size[:, 0], size[:, 1]))


def _fingerprint(frames: list[Frame]) -> str:
    poses = np.concatenate([frame.camera.camtoworld for frame in frames])
    # Rounded, so that the last bits of another machine's arithmetic do not count.
    extent = np.abs(poses[..., 3]).max() or 1.0
    rounded = np.rint(1e4 * poses / [1, 1, 1, extent]).astype("<i8")
    digest = hashlib.sha256(rounded.tobytes() + f"{extent:.4g}".encode()).hexdigest()
    return f"{len(frames)}-{digest[:12]}"
