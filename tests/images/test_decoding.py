import io

import numpy as np
import pytest
from PIL import Image

from setvalued_torch.images.decoding import decode
from tests.pictures import picture


def encoded(image, file_format, **options):
    buffer = io.BytesIO()
    image.save(buffer, file_format, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("mode", "value", "file_format", "rgb"),
    [
        ("L", 100, "JPEG", (100, 100, 100)),
        ("CMYK", (0, 255, 255, 0), "JPEG", (255, 0, 0)),
        ("RGBA", (10, 20, 30, 128), "PNG", (10, 20, 30)),
        ("LA", (100, 255), "PNG", (100, 100, 100)),
        ("1", 1, "PNG", (255, 255, 255)),
        ("I;16", 100 * 257, "PNG", (100, 100, 100)),
        ("I;16", 100 * 257, "TIFF", (100, 100, 100)),
        ("P", (10, 20, 30), "GIF", (10, 20, 30)),
    ],
)
def test_every_mode_becomes_the_right_rgb(mode, value, file_format, rgb):
    image = decode(encoded(Image.new(mode, (8, 8), value), file_format))
    assert image.mode == "RGB"
    assert image.getpixel((4, 4)) == pytest.approx(rgb, abs=1)


def test_a_palette_with_transparency_loads_without_a_warning():
    content = encoded(Image.new("P", (8, 8), (10, 20, 30)), "PNG", transparency=bytes([128]))
    assert decode(content).getpixel((0, 0)) == (10, 20, 30)


def test_exif_is_ignored_whether_it_rotates_or_is_broken():
    rotated = Image.Exif()
    rotated[0x0112] = 6
    broken = b"Exif\0\0II*\0\x08\0\0\0\xff\xff\x12\x01"
    plain = np.asarray(decode(encoded(picture(), "JPEG")))
    for exif in (rotated, broken):
        np.testing.assert_array_equal(np.asarray(decode(encoded(picture(), "JPEG", exif=exif))), plain)
