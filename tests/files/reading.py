from pathlib import Path

from setvalued_torch.files import score_file
from setvalued_torch.files.reading import ReadingOptions


def read_scores(path, kind=None, labels_path=None, class_names_path=None, **columns):
    paths = (file and Path(file) for file in (labels_path, class_names_path))
    return score_file.read_scores(Path(path), ReadingOptions(kind, *paths, **columns))
