"""List the images in a user's folder, without hidden files and what macOS or a NAS leaves there."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

# HEIC is listed although Pillow needs a plug-in for it: an error is better than photos silently left out.
IMAGE_SUFFIXES = frozenset(
    {".jfif", ".jpe", ".jpeg", ".jpg"}
    | {".avif", ".bmp", ".gif", ".heic", ".heif", ".jp2", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
)
_CLUTTER = (".", "__MACOSX", "@eaDir")


def list_files(folder: Path, suffixes: Collection[str]) -> list[str]:
    """The files at any depth under `folder`, as relative POSIX paths, sorted by file name and then by folder.

    This order gives ImageNet the same rows whether its images lie in one folder or in class folders.
    """
    if not folder.exists():
        raise FileNotFoundError(f"there is no folder {folder}.")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give a folder (unpack an archive first).")
    found = (
        (name, prefix + name)
        for prefix, name in _walk(folder, "", frozenset())
        if name[name.rfind(".") :].lower() in suffixes
    )
    return [path for _, path in sorted(found)]


def list_images(folder: Path) -> list[str]:
    images = list_files(folder, IMAGE_SUFFIXES)
    if not images:
        raise ValueError(f"{folder} holds no images (JPEG, PNG and the like); unpack any archive first.")
    return images


def list_subfolders(folder: Path) -> list[str]:
    return sorted(entry.name for entry in _visible(folder) if entry.is_dir())


def _visible(folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        return [entry for entry in entries if not entry.name.startswith(_CLUTTER)]


def _walk(folder: Path, prefix: str, ancestors: frozenset[Path]) -> Iterator[tuple[str, str]]:
    real = folder.resolve()
    if real in ancestors:  # Links are followed, but not in a circle.
        return
    for entry in _visible(folder):
        if entry.is_dir():
            yield from _walk(Path(entry), f"{prefix}{entry.name}/", ancestors | {real})
        else:
            yield prefix, entry.name
