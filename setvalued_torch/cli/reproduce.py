"""`setvalued reproduce`: from a data set to the paper's figures and a report, as a config file says."""

import argparse
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from setvalued_torch.cli.logits import add_folder_arguments, describe, is_first_process
from setvalued_torch.cli.shared_flags import add_network_arguments, network_settings
from setvalued_torch.cli.study import add_study_arguments, summary_beside
from setvalued_torch.errors import require_extra
from setvalued_torch.reproduction.config import Experiment, read_config, shipped_configs
from setvalued_torch.study.settings import LEAST_ROWS


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="run one of the paper's experiments, from images to a report",
        description="Compute the logits of a data set, and run the study on them. A flag overrides the config.",
    )
    parser.add_argument("config", type=Path, metavar="CONFIG", help=f"{', '.join(shipped_configs())}, or a TOML file")
    parser.add_argument("--data", type=Path, metavar="DIR", help="the data set's folder")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: results/ and the config's name")
    add_folder_arguments(parser)
    parser.add_argument(
        "--fit-head",
        action="store_true",
        default=None,
        help="PlantCLEF: use the checkpoint only as a backbone",
    )
    parser.add_argument("--train-limit", type=int, metavar="N", help="PlantCLEF: fit the head on only N images")
    add_network_arguments(parser)
    add_study_arguments(parser)
    parser.set_defaults(run=run)


def resolve_experiment(args: argparse.Namespace) -> Experiment:
    """The config, with the flags that were given on top."""
    config = read_config(args.config)
    study = replace(config.study, **_flags_for(config.study, args))
    return replace(config, **_flags_for(config, args), network=network_settings(args, config.network), study=study)


def _flags_for(settings: Any, args: argparse.Namespace) -> dict[str, Any]:
    flags = {field.name: getattr(args, field.name, None) for field in fields(settings)}
    return {name: value for name, value in flags.items() if value is not None}


def run(args: argparse.Namespace) -> None:
    experiment = resolve_experiment(args)
    # What would stop the study stops the run now, rather than after an hour of inference.
    require_extra("matplotlib", "The study")
    if (experiment.limit or math.inf) < 2 * LEAST_ROWS:
        raise ValueError(f"the study needs at least {2 * LEAST_ROWS} images, not {experiment.limit}; raise --limit.")

    from setvalued_torch.reproduction.datasets import write_logits
    from setvalued_torch.study.run import run_study

    logits = experiment.output / "logits.npz"
    provenance = write_logits(experiment, logits)
    if is_first_process():
        print(describe(logits, provenance), flush=True)
        report = run_study(logits, experiment.output, experiment.study, command=args.command_line)
        for claim in summary_beside(report)["claims"]:
            where = f", on {claim['dataset']}" if claim["dataset"] else ""
            print(f"{claim['verdict']:<13}Figure {claim['figure']}{where}: {claim['claim']}")
        print(f"Report: {report}")
