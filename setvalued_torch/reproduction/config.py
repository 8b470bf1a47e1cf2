"""Read an experiment's TOML file. Imports nothing heavy, so that a typing mistake shows at once."""

import tomllib
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, get_args

from setvalued_torch.files.text_files import read_lines
from setvalued_torch.images.settings import NetworkSettings, names_a_file
from setvalued_torch.inputs.arguments import nearest
from setvalued_torch.inputs.limits import LimitError, parse_toml
from setvalued_torch.study.settings import StudySettings

FORMAT_VERSION = 2  # It only adds keys to version 1.
DATASETS = ("folder", "mnist", "plantclef2015")
_KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a path in quotes",
    tuple[float, ...]: "a number, or a list of numbers",
}


@dataclass(frozen=True)
class Experiment:
    """One run from a data set to a report. The fields are the keys of a config file.

    Attributes:
        dataset: How `data` is laid out. ImageNet is a `folder`, like a user's own images.
        output: The folder for the logits and the study; by default `results/` and the config's name.
        fit_head: For PlantCLEF, treat a checkpoint as a backbone, as published weights always are.
        train_limit: For PlantCLEF, the most images to fit a head on.
    """

    output: Path
    dataset: str = "folder"
    data: Path | None = None
    labels: Path | None = None
    label_column: str | None = None
    limit: int | None = None
    allow_low_accuracy: bool = False
    fit_head: bool = False
    train_limit: int | None = None
    network: NetworkSettings = field(default_factory=NetworkSettings)
    study: StudySettings = field(default_factory=StudySettings)

    def __post_init__(self) -> None:
        if self.dataset not in DATASETS:
            raise ValueError(f"dataset must be one of {', '.join(DATASETS)}, not {self.dataset!r}.")
        if self.limit is not None and self.limit < 1:
            raise ValueError(f"the limit must be at least 1 image, not {self.limit}.")
        if (self.labels or self.label_column) and self.dataset != "folder":
            raise ValueError(f"{self.dataset} has its own labels; leave out --labels.")
        if self.fit_head and self.dataset != "plantclef2015":
            raise ValueError("only plantclef2015 fits a head; leave out --fit-head.")
        if self.train_limit is not None and (self.dataset != "plantclef2015" or self.train_limit < 1):
            raise ValueError("--train-limit is the number of images, at least 1, that plantclef2015 fits a head on.")
        if self.dataset == "mnist" and self.network != NetworkSettings():
            raise ValueError("mnist trains its own network, on the CPU; leave out the network's settings.")


_TABLES: dict[str, type] = {"": Experiment, "network": NetworkSettings, "study": StudySettings}


def shipped_configs() -> dict[str, Path]:
    """The paper's experiments, by name. A wheel has configs/ inside the package, and a clone beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_config(path: Path) -> Experiment:
    """Read and check a config, given as a file or by a shipped one's name. Paths in it are relative to the file."""
    if not path.is_file():
        shipped = shipped_configs()
        if str(path).lower() not in shipped:
            raise FileNotFoundError(f"there is no config file {path}; give a file, or one of {', '.join(shipped)}.")
        path = shipped[str(path).lower()]
    lines = dict(read_lines(path))
    text = "\n".join(lines.get(number, "") for number in range(1, max(lines, default=0) + 1))
    try:
        table = parse_toml(text, path)
        version = _convert("format_version", table.pop("format_version", FORMAT_VERSION), int, path.parent)
        if not 1 <= version <= FORMAT_VERSION:
            raise ValueError(f"format_version is {version!r}, not 1 to {FORMAT_VERSION}; upgrade setvalued_torch.")
        values = _values("", table, path.parent)
        return Experiment(values.pop("output", Path("results", path.stem)), **values)
    except LimitError:
        raise
    except tomllib.TOMLDecodeError as error:
        hint = " Write a Windows path in 'single quotes'." if "\\" in text else ""
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None


def _values(table_name: str, table: dict[str, Any], base: Path) -> dict[str, Any]:
    kinds = {entry.name: (get_args(entry.type) or [entry.type])[0] for entry in fields(_TABLES[table_name])}
    values = {}
    for key, value in table.items():
        if key not in kinds:
            raise ValueError(f"unknown key {key!r} {_place(table_name)}; did you mean {_nearest_key(key)}?")
        values[key] = _convert(key, value, kinds[key], base)
    return values


def _convert(key: str, value: Any, kind: Any, base: Path) -> Any:
    if is_dataclass(kind) and isinstance(value, dict):
        return _TABLES[key](**_values(key, value, base))
    if isinstance(value, str) and kind is Path:
        return _path(value, base)
    if isinstance(value, str) and key == "weights" and names_a_file(value):
        return str(_path(value, base))
    numbers = value if isinstance(value, list) else [value]
    if kind == tuple[float, ...] and all(type(number) in (int, float) for number in numbers):
        return tuple(map(float, numbers))
    if type(value) is kind or (type(value), kind) == (int, float):
        return value
    raise ValueError(f"{key} must be {_KINDS.get(kind, f'a table, [{key}]')}, not {value!r}.")


def _path(text: str, base: Path) -> Path:
    try:
        return base / Path(text).expanduser()
    except RuntimeError:
        raise ValueError(f"{text!r} begins with the home of no known user; write the whole path.") from None


def _nearest_key(key: str) -> str:
    """The closest known key and its table. Every table is searched, since a key is often put in the wrong one."""
    homes = {entry.name: name for name, table in _TABLES.items() for entry in fields(table)}
    homes["format_version"] = ""
    right = nearest(key, homes)
    return f"{right!r} {_place(homes[right])}"


def _place(table_name: str) -> str:
    return f"under [{table_name}]" if table_name else "at the top"
