from pathlib import Path

from setvalued_torch.cli.main import build_parser, main
from setvalued_torch.cli.reproduce import resolve_experiment

CONFIGS = Path(__file__).parents[2] / "configs"


def resolve(config, flags=""):
    return resolve_experiment(build_parser().parse_args(["reproduce", str(config), *flags.split()]))


def test_a_flag_overrides_the_file_and_leaves_the_rest(tmp_path):
    config = tmp_path / "mine.toml"
    config.write_text(
        'data = "a"\nlimit = 50\nallow_low_accuracy = true\n'
        '[network]\nworkers = 3\nprecision = "float16"\n[study]\nseed = 4\nzoom = 0.1\n'
    )
    experiment = resolve(config, "--data b --workers 0 --seed 0 -o here")
    assert (experiment.data, experiment.output) == (Path("b"), Path("here"))
    assert (experiment.network.workers, experiment.study.seed) == (0, 0)
    assert (experiment.limit, experiment.allow_low_accuracy) == (50, True)
    assert (experiment.network.precision, experiment.study.zoom) == ("float16", 0.1)


def test_another_model_does_not_inherit_the_files_weights():
    flags = ("--model timm/resnet50.a1_in1k", "--model resnet152", "--model resnet50 --weights a.pt")
    weights = [resolve(CONFIGS / "imagenet.toml", flag).network.weights for flag in flags]
    assert weights == [None, "IMAGENET1K_V1", "a.pt"]


def test_missing_data_is_asked_for_and_nothing_is_written(tmp_path, capsys):
    assert main(["reproduce", str(CONFIGS / "imagenet.toml"), "-o", str(tmp_path / "out")]) == 1
    assert capsys.readouterr().err == "setvalued: error: say where the images are, with --data DIR.\n"
    assert list(tmp_path.iterdir()) == []


def test_too_few_images_are_refused_before_any_is_read(tmp_path, capsys):
    assert main(["reproduce", "imagenet", "--data", str(tmp_path / "absent"), "--limit", "16"]) == 1
    assert "at least 20 images, not 16; raise --limit" in capsys.readouterr().err
