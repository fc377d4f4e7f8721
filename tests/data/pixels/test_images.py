import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from PIL import Image

from ddnerf_jax.data.pixels import images
from ddnerf_jax.errors import UserError
from tests.data import scenes
from tests.data.scenes import PHOTOS, edit, load, save

GREY = PHOTOS[0, ..., 0]


def write_png(path, size, depth=8, rows=b""):
    def chunk(data):
        return struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))

    header = b"IHDR" + struct.pack(">IIBBBBB", *size, depth, 2, 0, 0, 0)
    chunks = map(chunk, [header, b"IDAT" + zlib.compress(rows), b"IEND"])
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGBA", "I;16"])
def test_every_mode_gives_the_same_colours(tmp_path, mode):
    deep = Image.fromarray(GREY.astype(np.uint16) * 257)
    image = deep if mode == "I;16" else Image.fromarray(GREY).convert(mode)
    image.save(scenes.nerfstudio(tmp_path) / "images/0.png")
    views = load(tmp_path).views("test")
    np.testing.assert_allclose(views.image(0, 0.5), np.dstack([GREY] * 3) / 255, atol=1e-6)
    np.testing.assert_allclose(views.image(1, 0.5), PHOTOS[8] / 255, atol=1e-6)


def test_sixteen_bit_colour(tmp_path):
    rows = b"".join(b"\0" + (row * np.uint16(257)).astype(">u2").tobytes() for row in PHOTOS[0])
    write_png(tmp_path / "a.png", (16, 12), 16, rows)
    np.testing.assert_array_equal(images.read_image(tmp_path / "a.png"), PHOTOS[0])


def test_a_palettes_transparency(tmp_path):
    Image.fromarray(GREY).convert("P").save(tmp_path / "a.png", transparency=int(GREY[0, 0]))
    alpha = images.read_image(tmp_path / "a.png")[..., 3]
    np.testing.assert_array_equal(alpha == 0, GREY[0, 0] == GREY)


@pytest.mark.parametrize("background", [0, 1])
def test_resizing_equals_compositing_first(background):
    pixels = np.dstack([PHOTOS[0], np.where(GREY < 128, 0, GREY)])
    expected = images.composite(pixels, background).reshape(3, 4, 4, 4, 3).mean((1, 3))
    reduced = images.composite(images.resize(pixels, (4, 3)), background)
    np.testing.assert_allclose(reduced, expected, atol=1 / 255)


def test_a_factor_that_does_not_divide_the_size(tmp_path):
    views = load(scenes.nerfstudio(tmp_path), factor=5).views("test")
    fine = PHOTOS[0].repeat(2, 0).repeat(3, 1)
    expected = fine.reshape(2, 12, 3, 16, 3).mean((1, 3)) / 255
    np.testing.assert_allclose(views.image(0, 0), expected, atol=0.51 / 255)
    np.testing.assert_allclose(views.cameras.intrinsics[0], [20 * 3 / 16, 20 * 2 / 12, 1.5, 1])
    with pytest.raises(UserError, match="Config.factor is 13"):
        load(tmp_path, factor=13)


def test_a_reduced_copy_that_was_rounded_up_is_kept(tmp_path):
    scenes.save_photos(scenes.nerfstudio(tmp_path) / "images_5", PHOTOS[:, :3, :4])
    np.testing.assert_array_equal(
        load(tmp_path, factor=5).views("test", [1]).pixels, PHOTOS[8, :3, :4].reshape(-1, 3)
    )


def test_a_portrait_photo_among_landscape_ones(tmp_path):
    save(scenes.nerfstudio(tmp_path) / "images/0.png", np.rot90(PHOTOS[0]))
    with pytest.raises(UserError, match="0.png is 12×16, but its camera in .*json is 16×12"):
        load(tmp_path)
    edit(tmp_path / "transforms.json", lambda document: document["frames"][0].update(w=12, h=16))
    views = load(tmp_path).views("test")
    np.testing.assert_allclose(views.image(0, 0), np.rot90(PHOTOS[0]) / 255, atol=1e-6)
    np.testing.assert_allclose(views.image(1, 0), PHOTOS[8] / 255, atol=1e-6)


def test_a_size_that_disagrees_but_has_the_same_shape_is_rescaled(tmp_path):
    clean = load(scenes.nerfstudio(tmp_path / "a"))
    larger = scenes.nerfstudio(tmp_path / "b", photos=PHOTOS.repeat(2, 1).repeat(2, 2))
    smaller = scenes.nerfstudio(tmp_path / "c", fl_x=60, fl_y=60, cx=24, cy=18, w=48, h=36)
    scenes.assert_same(load(larger), clean)
    scenes.assert_same(load(smaller), clean)


def test_exif_rotation_is_ignored(tmp_path):
    clean, exif = load(scenes.nerfstudio(tmp_path / "a")), Image.Exif()
    exif[0x0112] = 6
    folder = scenes.nerfstudio(tmp_path / "b")
    save(folder / "images/0.png", PHOTOS[0], exif=exif)
    scenes.assert_same(load(folder), clean)
    save(folder / "images/0.png", np.rot90(PHOTOS[0]), exif=exif)
    with pytest.raises(UserError, match="0.png.*EXIF"):
        load(folder)


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
@pytest.mark.parametrize("kept", [0, -60])
def test_one_corrupt_test_image_is_named_before_training(tmp_path, kind, kept):
    save(file := scenes.blender(tmp_path) / "test/r_8.png", PHOTOS[8], format=kind)
    load(tmp_path).check_images()
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(UserError, match="Cannot read the image .*r_8.png"):
        load(tmp_path).check_images()


@pytest.mark.parametrize("size", [(40_000, 10), (12_000, 12_000), (30_000, 30_000)])
@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_a_huge_image_is_refused_from_its_header(tmp_path, size):
    write_png(tmp_path / "huge.png", size)
    with pytest.raises(UserError, match="huge.png.*134 megapixels"):
        images.read_image(tmp_path / "huge.png")


@pytest.mark.parametrize("bright", [1, 255])
def test_masks(tmp_path, bright):
    mask = np.full((12, 16), bright, np.uint8)
    mask[:, :5] = 0
    file = scenes.nerfstudio(tmp_path) / "transforms.json"
    edit(file, lambda document: document["frames"][0].update(mask_path="masks/0.png"))
    with pytest.raises(UserError, match="mask masks/0.png is absent"):
        load(tmp_path)
    save(tmp_path / "masks/0.png", mask)
    views = load(tmp_path, factor=2).views("test")
    assert views.mask(0).tolist() == [[False] * 3 + [True] * 5] * 6 and views.mask(1).all()
    save(tmp_path / "masks/0.png", mask[:4])
    with pytest.raises(UserError, match="mask .*0.png is 16×4"):
        load(tmp_path).check_images()


def test_views_take_little_more_memory_than_their_pixels(tmp_path):
    photos = np.zeros((300, 96, 128, 3), np.uint8)
    scenes.nerfstudio(tmp_path, np.resize(scenes.POSES, (300, 3, 4)), photos, w=128, h=96)
    scene = load(tmp_path)
    tracemalloc.start()
    views = scene.views("train")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert views.pixels.nbytes == len(views) * photos[0].nbytes > peak / 1.4
