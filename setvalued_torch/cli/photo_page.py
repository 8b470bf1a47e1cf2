"""Write photos with their sets as one HTML page, which needs no other file and runs no script."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import TextIO

from setvalued_torch.cli.messages import counted
from setvalued_torch.cli.predictions import PredictedSet, SetMember
from setvalued_torch.errors import printable
from setvalued_torch.images.decoding import decode

THUMBNAIL_SIDE = 320
LABELS_IN_VIEW = 6

_UNFAMILIAR = '<p class="empty">Unfamiliar: this photo seems to show none of the classes.</p>'
_HEAD = """\
<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Label sets of {photos}</title>
<style>
{style}</style>
<h1>Label sets of {photos}</h1>
<p>From {origin}. A set has {mean_size:.2f} labels on average. Beside each label is its probability.</p>
<main>
"""


def write_page(sets: Iterable[PredictedSet], stream: TextIO, *, origin: str, upright: bool | None) -> None:
    """`origin` says where the sets come from. `upright` is the network's setting, so photos look as it saw them."""
    sets = list(sets)
    head = _HEAD.format(
        photos=counted(len(sets), "photo"),
        style=resources.files(__package__).joinpath("photo_page.css").read_text(encoding="utf-8"),
        origin=_text(origin),
        mean_size=sum(len(each.labels) for each in sets) / len(sets),
    )
    stream.write(head)
    for _, file, labels, left_out, is_unfamiliar in sets:
        picture = f'<img src="data:image/jpeg;base64,{_thumbnail(Path(str(file)), upright)}" alt="" loading="lazy">'
        beside = f'<div class="left-out">Best label left out{_list([left_out])}</div>' if left_out else ""
        answer = _UNFAMILIAR if is_unfamiliar else _set(labels)
        stream.write(f"<figure>{picture}{answer}{beside}<figcaption>{_text(file)}</figcaption></figure>\n")
    stream.write("</main>\n</html>\n")


def _set(labels: Sequence[SetMember]) -> str:
    if not labels:
        return '<p class="empty">Empty set: no label reaches the threshold.</p>'
    if len(labels) <= LABELS_IN_VIEW + 1:
        return _list(labels)
    rest = labels[LABELS_IN_VIEW:]
    return f"{_list(labels[:LABELS_IN_VIEW])}<details><summary>{len(rest):,} more</summary>{_list(rest)}</details>"


def _list(labels: Sequence[SetMember]) -> str:
    items = (
        f'<li style="--share:{chance:.1%}"><bdi>{_text(index if name is None else name)}</bdi> '
        f"<span>{f'{chance:.3f}' if chance >= 0.001 else '&lt; 0.001'}</span></li>"
        for index, name, chance in labels
    )
    return f"<ul>{''.join(items)}</ul>"


def _thumbnail(path: Path, upright: bool | None) -> str:
    picture, content = decode(path, path.read_bytes(), upright).picture, io.BytesIO()
    picture.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    picture.info.clear()  # The page may be shared, so leave out the photo's comment.
    picture.save(content, "JPEG", quality=80)
    return base64.b64encode(content.getvalue()).decode()


def _text(value: object) -> str:
    return escape(printable(value))
