"""An image's pixels as its file stores them, where Pillow would give something else.

Pillow applies the orientation of a TIFF and of no other format, and it misreads an uncompressed
TIFF that is stored plane by plane.
"""

import io
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from PIL.TiffImagePlugin import TiffImageFile

_TAG = ExifTags.Base
_PLANAR, _UNCOMPRESSED, _WHITE_IS_ZERO = 2, 1, 0

# For each EXIF orientation, what shows the stored image upright.
_TO_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_TO_STORED = _TO_UPRIGHT | {6: _TO_UPRIGHT[8], 8: _TO_UPRIGHT[6]}


def orientation(file: Image.Image) -> int:
    """The EXIF orientation, from 1 to 8. Ask before `load`, which removes a TIFF's."""
    value = file.getexif().get(_TAG.Orientation, 1)
    return int(value) if value in _TO_UPRIGHT else 1


def size(file: Image.Image) -> tuple[int, int]:
    """The stored width and height."""
    if isinstance(file, TiffImageFile):
        return file.tag_v2[_TAG.ImageWidth], file.tag_v2[_TAG.ImageLength]
    return file.size


def load(file: Image.Image, path: Path) -> Image.Image:
    """Decodes `file`, which was opened from `path`, without applying its orientation."""
    if not isinstance(file, TiffImageFile):
        file.load()
        return file
    raw = file.tag_v2.get(_TAG.Compression, _UNCOMPRESSED) == _UNCOMPRESSED
    if raw and file.tag_v2.get(_TAG.PlanarConfiguration) == _PLANAR:
        return _interleaved(path)
    undo = _TO_STORED.get(orientation(file))
    file.load()
    return file if undo is None else file.transpose(undo)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Stored pixels as a viewer shows them."""
    if orientation == 1:
        return pixels
    return np.asarray(Image.fromarray(pixels).transpose(_TO_UPRIGHT[orientation]))


def grey_to_8bit(image: Image.Image, file: Image.Image) -> Image.Image:
    """Scales an `image` of one deep channel, which was loaded from `file`, to mode L."""
    tags = dict(file.tag_v2) if isinstance(file, TiffImageFile) else {}
    top = 4095 if tags.get(_TAG.BitsPerSample) == (12,) else 65535
    grey = np.rint(np.asarray(image).clip(0, top) * (255 / top)).astype(np.uint8)
    inverted = tags.get(_TAG.PhotometricInterpretation) == _WHITE_IS_ZERO
    return Image.fromarray(255 - grey if inverted else grey)


def _interleaved(path: Path) -> Image.Image:
    """Rewrites the planes pixel by pixel in memory, so that Pillow still interprets them."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        # Some versions of tifffile fill in what is missing with zeros.
        if np.add(page.dataoffsets, page.databytecounts).max() > file.filehandle.size:
            raise ValueError("it is truncated")
        samples = page.asarray()
        tifffile.imwrite(
            copy := io.BytesIO(),
            np.moveaxis(samples, 0, -1) if page.samplesperpixel > 1 else samples,
            photometric=page.photometric,
            planarconfig="contig" if page.samplesperpixel > 1 else None,
            extrasamples=page.extrasamples or None,
            colormap=page.colormap,
        )
    copy.seek(0)
    image = Image.open(copy, formats=("TIFF",))
    image.load()
    return image
