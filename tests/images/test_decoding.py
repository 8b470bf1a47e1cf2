import io
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import setvalued_torch as sv
from setvalued_torch.images import decoding
from tests.pictures import picture


def decode(content, upright=None):
    return decoding.decode(Path("photo.jpg"), content, upright).picture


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
        ("I;16", 4095, "TIFF", (16, 16, 16)),
        ("I", 1000, "TIFF", (4, 4, 4)),
        ("I", 100 * 257, "TIFF", (100, 100, 100)),
        ("F", 100 / 255, "TIFF", (100, 100, 100)),
        ("F", 1.01, "TIFF", (255, 255, 255)),
        ("F", 100, "TIFF", (100, 100, 100)),
        ("P", (10, 20, 30), "GIF", (10, 20, 30)),
    ],
)
def test_every_mode_becomes_the_right_rgb(mode, value, file_format, rgb):
    image = decode(encoded(Image.new(mode, (8, 8), value), file_format))
    assert image.mode == "RGB"
    assert image.getpixel((4, 4)) == pytest.approx(rgb, abs=1)


def test_a_dark_frame_of_16_bits_stays_darker_than_a_bright_one():
    with pytest.warns(sv.InputWarning, match="16 bits and is all but black"):
        greys = [
            decode(encoded(Image.new("I;16", (8, 8), top), "PNG")).getpixel((0, 0))[0] for top in (200, 2000, 20000)
        ]
    assert greys == [0, 7, 78]


def test_a_palette_with_transparency_loads_without_a_warning():
    content = encoded(Image.new("P", (8, 8), (10, 20, 30)), "PNG", transparency=bytes([128]))
    assert decode(content).getpixel((0, 0)) == (10, 20, 30)


@pytest.mark.parametrize(
    ("mode", "value"),
    [("I", -5), ("I", 10**6), ("F", -1), ("F", 3), ("F", 4000), ("F", np.nan)],
)
def test_values_with_no_known_white_are_refused(mode, value):
    with pytest.raises(OSError, match=r"photo\.jpg.*white is unknown.*8 bits"):
        decode(encoded(Image.new(mode, (8, 8), value), "TIFF"))


def oriented(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


# How each orientation's pixels are stored, by the EXIF standard.
STORED = {
    1: lambda pixels: pixels,
    2: np.fliplr,
    3: lambda pixels: np.rot90(pixels, 2),
    4: np.flipud,
    5: lambda pixels: pixels.swapaxes(0, 1),
    6: np.rot90,
    7: lambda pixels: np.rot90(pixels, 2).swapaxes(0, 1),
    8: lambda pixels: np.rot90(pixels, -1),
}


@pytest.mark.parametrize("file_format", ["PNG", "WEBP", "TIFF"])
def test_every_orientation_is_turned_upright_once(file_format):
    pixels = np.asarray(picture())
    for orientation, stored in STORED.items():
        content = encoded(Image.fromarray(stored(pixels)), file_format, exif=oriented(orientation), lossless=True)
        np.testing.assert_array_equal(decode(content), pixels)


def test_a_jpeg_is_left_as_stored_if_asked_or_if_its_exif_is_broken():
    plain = np.asarray(decode(encoded(picture(), "JPEG")))
    turned = encoded(picture(), "JPEG", exif=oriented(6))
    np.testing.assert_array_equal(decode(turned), np.rot90(plain, -1))
    np.testing.assert_array_equal(decode(turned, upright=False), plain)
    for broken in (b"Exif\0\0II*\0\x08\0\0\0\xff\xff\x12\x01", b"Exif\0\0junk", oriented(9)):
        np.testing.assert_array_equal(decode(encoded(picture(), "JPEG", exif=broken)), plain)


def test_heic_is_read_upright_and_without_its_plugin_names_it(monkeypatch):
    pillow_heif = pytest.importorskip("pillow_heif")
    image = Image.new("RGB", (64, 96), "red")
    image.paste("blue", (0, 0, 64, 48))
    buffer = io.BytesIO()
    pillow_heif.from_pillow(image.transpose(Image.Transpose.ROTATE_90)).save(buffer, exif=oriented(6).tobytes())
    assert np.abs(np.asarray(decode(buffer.getvalue()), dtype=float) - np.asarray(image)).mean() < 5

    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.setattr(Image, "ID", [name for name in Image.ID if name != "HEIF"])
    with pytest.raises(OSError, match=r"is a HEIC photo.*pip install pillow-heif"):
        decode(buffer.getvalue())


@pytest.mark.slow
def test_a_photo_of_200_megapixels_is_read_and_pillow_keeps_its_own_limit():
    limit = Image.MAX_IMAGE_PIXELS
    assert decode(encoded(Image.new("L", (16_320, 12_240), 100), "JPEG")).getpixel((16_000, 12_000)) == (100,) * 3
    assert limit == Image.MAX_IMAGE_PIXELS


def png_that_declares(width, height):
    header = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    content = encoded(picture(), "PNG")
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


@pytest.mark.parametrize(
    ("width", "height", "limit"),
    [(60_000, 2, "1,000 to 1"), (2, 60_000, "1,000 to 1"), (25_000, 25_000, "500,000,000"), (10**6, 10**6, "500,000")],
)
def test_a_shape_past_the_limits_is_refused_from_its_header(width, height, limit):
    with pytest.raises(ValueError, match=rf"photo\.jpg.*past the limit of {limit}"):
        decode(png_that_declares(width, height))
