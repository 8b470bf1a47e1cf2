"""Write a logits file so that a run killed at any point goes on where it stopped.

Each batch's logits are stored under the batch's key in a folder beside the output. When every process has
done its share, the first one joins them into the output and removes the folder.
"""

import hashlib
import io
import json
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from setvalued_torch.files.logits_file import DatasetRows, read_provenance, write_logits_file
from setvalued_torch.images import processes
from setvalued_torch.images.inference import ImageBatches, Runner, print_note
from setvalued_torch.images.label_check import LabelCheck, note_on_guess
from setvalued_torch.inputs.atomic import atomic_path, destination, put_in_place
from setvalued_torch.wrapper.fingerprint import fingerprint_of


def write_resumably(
    runner: Runner,
    folder: Path,
    rows: DatasetRows,
    about: Mapping[str, object],
    output: Path,
    *,
    refuse_chance: bool,
    guess: Sequence[str] | None = None,
) -> dict[str, object]:
    """Write the logits of `rows` to `output`, unless it holds them already, and return its provenance.

    With `refuse_chance`, labels that do not suit the logits stop the run. `guess` has the names of the network's
    outputs, if their order was assumed rather than given.
    """
    output = destination(output)
    output.parent.mkdir(parents=True, exist_ok=True)
    partial = output.with_name(f"{output.name}.partial")
    batches = runner.batches(folder, rows.files, frozenset(path.stem for path in partial.glob("*.npy")))
    share = range(processes.rank(), len(batches), processes.count())
    described = {name: value for name, value in vars(rows).items() if name != "class_counts" or value is not None}
    provenance = {**runner.provenance, **about, "rows_sha256": _digest(described)}

    if not _is_current(output, provenance, batches, share):
        if guess and (remark := note_on_guess(guess)):
            print_note(remark)
        check = LabelCheck(rows, guess)
        keys = {}
        for index, key, logits in runner.run(batches, share):
            keys[index] = key
            if logits is not None:
                np.save(content := io.BytesIO(), logits)  # NumPy's own writes hide why they fail.
                with atomic_path(partial / f"{key}.npy") as draft:
                    draft.write_bytes(content.getvalue())
            if refuse_chance:
                check.add(_load_batch(partial, key) if logits is None else logits, rows.labels[batches.span(index)])
        all_keys = _gather_keys(keys)
        if processes.rank() == 0:
            if refuse_chance:
                check.finish(np.concatenate([_load_batch(partial, key).argmax(axis=1) for key in all_keys]))
            # Write it inside the partial folder, so that a killed run leaves no large draft among the user's files.
            whole = partial / "whole.npz"
            provenance["images_sha256"] = _digest(all_keys)
            provenance["fingerprint"] = fingerprint_of(runner.network.module)
            write_logits_file(whole, (_load_batch(partial, key) for key in all_keys), rows, provenance)
            put_in_place(whole, output)

    processes.gather(None)  # No process returns before the file is whole.
    if processes.rank() == 0 and partial.exists():
        shutil.rmtree(partial)
    return read_provenance(output)


def _is_current(output: Path, provenance: dict[str, object], batches: ImageBatches, share: range) -> bool:
    stored = processes.gather(read_provenance(output))[0]
    if any(stored.get(name) != value for name, value in provenance.items()):
        return False
    return stored.get("images_sha256") == _digest(_gather_keys({index: batches.key(index) for index in share}))


def _gather_keys(keys: dict[int, str]) -> list[str]:
    return [key for _, key in sorted(item for share in processes.gather(keys) for item in share.items())]


def _load_batch(partial: Path, key: str) -> np.ndarray:
    path = partial / f"{key}.npy"
    try:
        return np.load(path, allow_pickle=False)
    except FileNotFoundError:
        raise OSError(f"{path} is gone; all processes must share that folder, and one run use it at a time.") from None
    except (ValueError, EOFError):
        path.unlink()
        raise OSError(f"{path} was damaged and has been removed; run again to redo that batch.") from None


def _digest(value: Iterable[object]) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
