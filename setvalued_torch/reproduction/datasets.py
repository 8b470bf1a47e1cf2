"""Write the logits of whichever data set an experiment names. The study then reads that file."""

from pathlib import Path

from setvalued_torch.images import processes
from setvalued_torch.images.pipeline import write_folder_logits
from setvalued_torch.reproduction.config import Experiment
from setvalued_torch.reproduction.mnist import write_mnist_logits
from setvalued_torch.reproduction.plantclef import write_plantclef_logits


def write_logits(experiment: Experiment, path: Path) -> dict[str, object]:
    """Write the experiment's logits to `path`. The first process returns their provenance."""
    data, limit, seed = experiment.data, experiment.limit, experiment.study.seed
    with processes.process_group():
        if experiment.dataset == "mnist":
            if processes.rank() > 0:
                return {}
            return write_mnist_logits(data or experiment.output / "data", path, seed=seed, limit=limit)
        if data is None:
            raise ValueError("say where the images are, with --data DIR.")
        if experiment.dataset == "plantclef2015":
            return write_plantclef_logits(
                data,
                path,
                experiment.network,
                seed=seed,
                fit_head=experiment.fit_head,
                limit=limit,
                train_limit=experiment.train_limit,
                allow_low_accuracy=experiment.allow_low_accuracy,
            )
        return write_folder_logits(
            data,
            path,
            experiment.network,
            labels=experiment.labels,
            label_column=experiment.label_column,
            limit=limit,
            allow_low_accuracy=experiment.allow_low_accuracy,
        )
