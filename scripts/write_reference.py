"""Write docs/reference.md from the docstrings of the public names.

    python scripts/write_reference.py

A docstring is prose, followed by any of these sections, each with its content indented:

    Args:        `name: text`, or `name, name: text`, for every argument
    Attributes:  the same, for the public attributes
    Methods:     the names of the public methods, which get entries of their own
    Returns:     prose
    Example:     a doctest

A public name in backticks becomes a link to its entry.
"""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import setvalued_torch

PAGE = Path(__file__).parents[1] / "docs/reference.md"
WIDTH = 120
MODULES = ("setvalued_torch", "setvalued_torch.metrics", "setvalued_torch.huggingface")
HEADING_OF_FOLDER = {
    "rules": "Rules",
    "wrapper": "Networks",
    "images": "Networks",
    "scaling": "Correcting probabilities",
    "evaluation": "Results and measures",
    "monitoring": "Monitoring",
    "metrics": "Training",
    "huggingface": "Training",
    "errors": "Errors and warnings",
}
INTRODUCTION = """\
<!-- scripts/write_reference.py writes this page. Edit the docstrings, and run it again. -->

# Python reference

This page has every public name, in the words that `help()` shows. A name that is not here is internal. A wrong
argument, score, label or file raises `ValueError`, or `TypeError` for the wrong kind of object. See also
[what the functions take as input](inputs.md), and [how the rules are defined](mathematics.md).
"""


class Entry(NamedTuple):
    module: str
    name: str
    """Such as `Rule`, or `Rule.fit` for a method."""
    value: Any

    @property
    def sections(self) -> dict[str, str]:
        """The docstring's sections by their titles. The opening prose has the empty title."""
        parts = re.split(r"^(Args|Attributes|Methods|Returns|Example):\n", inspect.getdoc(self.value) or "", flags=re.M)
        titles, texts = ["", *parts[1::2]], parts[::2]
        return {title: textwrap.dedent(text).strip() for title, text in zip(titles, texts, strict=True)}

    @property
    def methods(self) -> list["Entry"]:
        names = re.findall(r"\w+", self.sections.get("Methods", ""))
        return [Entry(self.module, f"{self.name}.{name}", getattr(self.value, name)) for name in names]

    @property
    def parameters(self) -> list[inspect.Parameter] | None:
        """None for a class that users do not make themselves: a result, a base class or an exception."""
        if inspect.isclass(self.value) and "Args" not in self.sections:
            return None
        found = inspect.signature(self.value).parameters.values()
        if any(parameter.name == "spec" for parameter in found):  # Rule documents the keywords of its subclasses.
            return None
        return [each.replace(annotation=each.empty) for each in found if each.name != "self"]

    @property
    def heading(self) -> str:
        folder = setvalued_torch._MODULE_OF.get(self.name, self.module.rpartition(".")[2])  # noqa: SLF001
        return HEADING_OF_FOLDER.get(folder.partition(".")[0], "Other names")

    @property
    def link(self) -> str:
        return f"[`{self.name}`](#{self.name.lower().replace('.', '')})"


def public_entries() -> list[Entry]:
    modules = map(importlib.import_module, MODULES)
    return [Entry(module.__name__, name, getattr(module, name)) for module in modules for name in module.__all__]


def items_of(section: str) -> list[tuple[list[str], str]]:
    """The names and the text of each item under `Args` or `Attributes`."""
    items = (" ".join(item.split()).split(": ", 1) for item in re.split(r"\n(?=\S)", section) if item)
    return [(names.split(", "), text) for names, text in items]


def signature_of(entry: Entry, parameters: list[inspect.Parameter]) -> str:
    name = entry.name if "." in entry.name else f"{entry.module}.{entry.name}"
    call = name + str(inspect.Signature(parameters)).replace("'", '"')
    return textwrap.fill(call, WIDTH - 20, subsequent_indent="    ")


def blocks_of(entry: Entry, links: dict[str, str]) -> Iterator[str]:
    """The paragraphs, tables and code of an entry, and then those of its methods."""

    def linked(text: str) -> str:
        return re.sub(
            r"`([\w.]+)`", lambda code: code[0] if code[1] == entry.name else links.get(code[1], code[0]), text
        )

    sections = entry.sections
    yield f"{'####' if '.' in entry.name else '###'} {entry.name}"
    if (parameters := entry.parameters) is not None:
        yield f"```py\n{signature_of(entry, parameters)}\n```"
    elif inspect.isclass(entry.value) and issubclass(entry.value, Exception):
        yield linked(f"A subclass of `{entry.value.__bases__[0].__name__}`.")
    yield linked(sections[""])
    for title, column in (("Args", "argument"), ("Attributes", "attribute")):
        if items := items_of(sections.get(title, "")):
            rows = [f"| `{'`, `'.join(names)}` | {linked(text)} |" for names, text in items]
            yield "\n".join([f"| {column} | meaning |", "| --- | --- |", *rows])
    if "Returns" in sections:
        yield f"**Returns:** {linked(sections['Returns'])}"
    if "Example" in sections:
        yield f"```pycon\n{sections['Example']}\n```"
    for method in entry.methods:
        yield from blocks_of(method, links)


def page() -> str:
    entries = public_entries()
    links = {each.name: each.link for entry in entries for each in (entry, *entry.methods)}
    groups: dict[str, list[Entry]] = {heading: [] for heading in HEADING_OF_FOLDER.values()}
    for entry in sorted(entries, key=lambda entry: (not entry.methods, entry.name)):
        groups.setdefault(entry.heading, []).append(entry)
    contents = [f"| {heading} | {', '.join(entry.link for entry in group)} |" for heading, group in groups.items()]
    blocks = [INTRODUCTION.strip(), "\n".join(["| topic | names |", "| --- | --- |", *contents])]
    for heading, group in groups.items():
        blocks += [f"## {heading}", *(block for entry in group for block in blocks_of(entry, links))]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
