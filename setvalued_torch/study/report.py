"""Fill in report.html, a page that needs no other file."""

import base64
import math
from collections.abc import Mapping, Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined

from setvalued_torch import __version__
from setvalued_torch.study.exhibits import Exhibit, Name
from setvalued_torch.study.findings import Findings


def report_html(
    findings: Findings, cautions: Sequence[str], exhibits: Sequence[Exhibit], pngs: Mapping[str, bytes]
) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shown"] = _shown
    return environment.get_template("report.html").render(
        findings=findings,
        cautions=cautions,
        notes=list(dict.fromkeys(row.note for row in findings.comparison if row.note)),
        exhibits=exhibits,
        votes=Name.VOTES,
        images={name: base64.b64encode(png).decode() for name, png in pngs.items()},
        version=__version__,
    )


def _shown(value: float, spec: str) -> str:
    return "–" if math.isnan(value) else format(value, spec)
