"""Classifier scores, saved as other tools save them. Each writer in `EXPORTS` writes into the current directory."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

N = 300
EXPORTS = {}


class Export(NamedTuple):
    """A file, the fewest flags that it needs, and what it holds: None twice if only a stop is right."""

    file: str
    flags: str
    probabilities: np.ndarray | None  # as rounded in the file, so a row may not quite sum to 1
    labels: np.ndarray | None


class Sample:
    """The outputs of a calibrated classifier, and the true labels."""

    def __init__(self, names, seed):
        random = np.random.default_rng(seed)
        self.names = np.array(names)
        self.p = random.dirichlet(np.full(len(names), 0.4), size=N)
        self.labels = np.array([random.choice(len(names), p=row) for row in self.p])
        self.logits = np.log(self.p) + random.normal(2, 1, size=(N, 1))
        self.best = self.p.argmax(axis=1)
        self.ranking = np.argsort(-self.p, axis=1)
        self.truth, self.predicted = self.names[self.labels], self.names[self.best]

    def columns(self, heading="{}"):
        return pd.DataFrame(self.p, columns=[heading.format(name) for name in self.names])

    def saved(self, file, flags, written=None):
        """The export of a file with the scores `written`, else the exact ones. One column is that of class 1."""
        logits = "--logits" in flags
        exact = self.logits if logits else self.p
        scores = np.array(exact if written is None else written, dtype=float).reshape(N, -1)
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores) if logits else 1 - scores, scores])
        if logits:
            scores = np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
        return Export(file, flags, scores, self.labels)

    def csv(self, table, flags, written=None, index=False):
        pd.DataFrame(table).to_csv("scores.csv", index=index)
        return self.saved("scores.csv", flags, written)


TWO = Sample(["no", "yes"], seed=2)
THREE = Sample(["setosa", "versicolor", "virginica"], seed=3)
TEN = Sample(["airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"], seed=10)

_random = np.random.default_rng(0)
FEATURES = pd.DataFrame(
    {
        "length": _random.normal(6, 1, N).round(1),
        "ratio": _random.random(N).round(3),
        "age": _random.integers(18, 90, N),
    }
)
ROWS = _random.permutation(5 * N)[:N]  # the index that a random split leaves
TEXTS = [f'Review {row}: "fine", I think' for row in range(N)]
TOKENS = [[101, *_random.integers(1000, 30000, size=5 + row % 20).tolist(), 102] for row in range(N)]
IMAGES = [f"img_{row:04}.jpg" for row in range(N)]


def export(writer):
    EXPORTS[writer.__name__] = writer
    return writer


def beside(*parts):
    return pd.concat([pd.DataFrame(part) for part in parts], axis=1)


def printed(rows, show=str):
    """The numbers that are left of each row once `show` has made text of it."""
    return [[float(number) for number in re.findall(r"(?<![\w.])-?\d[\d.e+-]*", show(row))] for row in rows]


def java_number(number):
    if isinstance(number, float) and 0 < abs(number) < 1e-3:
        return np.format_float_scientific(number, trim="0", exp_digits=1).upper()
    return str(number)


def write_quoted(table, show=java_number, separator=","):
    """Write scores.csv with quotes around all text, and numbers as `show` has them."""
    rows = [table.columns, *table.itertuples(index=False)]
    lines = [separator.join(f'"{cell}"' if isinstance(cell, str) else show(cell) for cell in row) for row in rows]
    write_lines("scores.csv", lines)


def write_lines(file, lines):
    Path(file).write_text("".join(f"{line}\n" for line in lines))


# scikit-learn


@export
def sklearn_with_features():
    """scikit-learn: predict_proba under classes_, beside X_test and y_test and with their index."""
    table = beside(FEATURES, {"target": THREE.truth}, THREE.columns()).set_index(ROWS)
    return THREE.csv(table, "--probabilities", index=True)


@export
def sklearn_cross_val_predict():
    """scikit-learn: cross_val_predict(method="predict_proba") in a DataFrame with numbered columns."""
    return TEN.csv(pd.DataFrame(TEN.p).assign(y_true=TEN.labels, y_pred=TEN.best), "--probabilities", index=True)


@export
def sklearn_decision_function():
    """scikit-learn: decision_function under classes_, beside the features."""
    scores = pd.DataFrame(THREE.logits, columns=THREE.names)
    return THREE.csv(beside(FEATURES, scores, {"target": THREE.truth}), "--logits")


@export
def sklearn_binary_decision_function():
    """scikit-learn: decision_function for two classes, which is one margin to a row."""
    margin = TWO.logits[:, 1] - TWO.logits[:, 0]
    return TWO.csv({"y_true": TWO.labels, "score": margin}, "--logits", margin)


@export
def sklearn_positive_class():
    """scikit-learn: predict_proba(X)[:, 1] beside predict(X)."""
    return TWO.csv({"y_true": TWO.labels, "y_pred": TWO.best, "y_proba": TWO.p[:, 1]}, "--probabilities", TWO.p[:, 1])


@export
def sklearn_predict_log_proba():
    """scikit-learn: predict_log_proba under classes_."""
    return THREE.csv(np.log(THREE.columns()).assign(label=THREE.truth), "--logits", np.log(THREE.p))


@export
def sklearn_float_classes():
    """scikit-learn: predict_proba under classes_, where y held 1.0, 2.0 and 3.0."""
    return THREE.csv(pd.DataFrame(THREE.p, columns=[1.0, 2.0, 3.0]).assign(label=THREE.labels + 1.0), "--probabilities")


@export
def sklearn_bool_classes():
    """scikit-learn: predict_proba under classes_, where y held False and True."""
    return TWO.csv(pd.DataFrame(TWO.p, columns=[False, True]).assign(label=TWO.labels == 1), "--probabilities")


# Keras


@export
def keras_one_hot():
    """Keras: model.predict, and labels from to_categorical, in an npz."""
    np.savez("scores.npz", y_pred=np.float32(TEN.p), y_true=np.eye(10)[TEN.labels])
    return TEN.saved("scores.npz", "--probabilities", np.float32(TEN.p))


@export
def keras_sigmoid():
    """Keras: model.predict with one sigmoid unit, of shape (N, 1), and the labels, each through np.save."""
    np.save("scores.npy", np.float32(TWO.p[:, 1:]))
    np.save("labels.npy", np.float32(TWO.labels[:, None]))
    return TWO.saved("scores.npy", "--probabilities --labels labels.npy", np.float32(TWO.p[:, 1]))


@export
def keras_savetxt():
    """Keras: model.predict and one-hot labels, each through np.savetxt."""
    np.savetxt("scores.txt", np.float32(TEN.p))
    np.savetxt("labels.txt", np.eye(10)[TEN.labels])
    return TEN.saved("scores.txt", "--probabilities --labels labels.txt", np.float32(TEN.p))


@export
def keras_arrays_in_cells():
    """Keras: list(model.predict(x)) as a column, whose cells NumPy prints with spaces and line breaks."""
    rows = list(np.float32(TEN.p))
    return TEN.csv({"filename": IMAGES, "label": TEN.labels, "prediction": rows}, "--probabilities", printed(rows))


# Lists in cells


@export
def python_lists_in_cells():
    """PyTorch: logits.tolist() as a column, beside each row's loss."""
    loss = -np.log(TWO.p[np.arange(N), TWO.labels])
    return TWO.csv({"label": TWO.labels, "logits": TWO.logits.tolist(), "loss": loss}, "--logits")


@export
def numpy_scalars_in_cells():
    """NumPy 2: list(row) in each cell, which prints as [np.float32(0.1), ...]."""
    cells = ["[" + ", ".join(f"np.float32({p!s})" for p in row) + "]" for row in np.float32(THREE.p)]
    return THREE.csv({"label": THREE.labels, "probs": cells}, "--probabilities", printed(cells))


def tensor_text(row):
    """A row as PyTorch prints it: with exponents if its sizes span more than a factor of 1000."""
    form = ".4e" if abs(row).max() > 1000 * abs(row).min() else ".4f"
    width = max(len(format(item, form)) for item in row)
    formatter = {"float": lambda item: format(item, form).rjust(width)}
    items = np.array2string(row, max_line_width=81, separator=", ", prefix="tensor(", formatter=formatter)
    return f"tensor({items})"


@export
def torch_tensors_in_cells():
    """PyTorch: str() of each row's tensors, with four decimals, padding and line breaks."""
    cells = [tensor_text(row) for row in np.float32(TEN.logits)]
    return TEN.csv({"logits": cells, "label": [f"tensor({label})" for label in TEN.labels]}, "--logits", printed(cells))


# Hugging Face


@export
def trainer_predict():
    """Transformers: predictions and label_ids from Trainer.predict, in an npz."""
    np.savez("scores.npz", predictions=np.float32(THREE.logits), label_ids=THREE.labels)
    return THREE.saved("scores.npz", "--logits", np.float32(THREE.logits))


@export
def trainer_predict_padded():
    """Transformers: Trainer.predict on tokens; -100 labels the special ones, and pads the shorter batch's logits."""
    predictions = np.random.default_rng(1).normal(size=(30, 15, 10)).astype(np.float32)
    label_ids = np.full((30, 15), -100)
    is_word = np.zeros((30, 15), dtype=bool)
    is_word[:15, 1:8] = is_word[15:, 1:14] = True
    predictions[is_word], label_ids[is_word] = TEN.logits, TEN.labels
    predictions[:15, 9:] = -100
    np.savez("scores.npz", predictions=predictions, label_ids=label_ids)
    return TEN.saved("scores.npz", "--logits", predictions[is_word])


def mapped_dataset():
    tokens = pa.array(TOKENS, pa.list_(pa.int32()))
    mask = pa.array([[1] * len(row) for row in TOKENS], pa.list_(pa.int8()))
    logits = pa.array(list(np.float32(THREE.logits)))
    return pa.table(
        {"text": TEXTS, "label": THREE.labels, "input_ids": tokens, "attention_mask": mask, "logits": logits}
    )


@export
def datasets_to_csv():
    """Datasets: Dataset.to_csv, which goes through pandas and so prints each list as a NumPy array."""
    return THREE.csv(mapped_dataset().to_pandas(), "--logits", printed(np.float32(THREE.logits)))


@export
def datasets_to_json():
    """Datasets: Dataset.to_json, a record to a line with ten decimals."""
    mapped_dataset().to_pandas().to_json("scores.json", orient="records", lines=True)
    return THREE.saved("scores.json", "--logits", np.float32(THREE.logits).astype(float).round(10))


@export
def datasets_to_parquet():
    """Datasets: Dataset.to_parquet."""
    pq.write_table(mapped_dataset(), "scores.parquet")
    return THREE.saved("scores.parquet", "--logits", np.float32(THREE.logits))


@export
def pipeline_all_labels():
    """Transformers: the text-classification pipeline with top_k=None, best label first, through json.dump."""
    rows = [[{"label": f"LABEL_{k}", "score": THREE.p[row, k]} for k in THREE.ranking[row]] for row in range(N)]
    Path("scores.json").write_text(json.dumps(rows))
    write_lines("labels.txt", THREE.labels)
    return THREE.saved("scores.json", "--probabilities --labels labels.txt")


@export
def pipeline_best_label():
    """Transformers: the text-classification pipeline's default, the best label and its score, in a DataFrame."""
    table = pd.DataFrame({"label": THREE.predicted, "score": THREE.p.max(axis=1), "y_true": THREE.truth})
    table.to_csv("scores.csv", index=False)
    return Export("scores.csv", "--probabilities", None, None)


@export
def pipeline_zero_shot():
    """Transformers: the zero-shot pipeline's records in a DataFrame; labels and scores both go best first."""
    labels, scores = THREE.names[THREE.ranking].tolist(), np.sort(THREE.p)[:, ::-1].tolist()
    return THREE.csv({"sequence": TEXTS, "labels": labels, "scores": scores, "y_true": THREE.truth}, "--probabilities")


# timm, whose `label` columns hold predictions

TIMM_FLAGS = "--probabilities --labels labels.csv"
TIMM_PROBABILITIES = np.float32(TEN.p)
TIMM_RANKED = np.sort(TIMM_PROBABILITIES)[:, ::-1]


def timm_results(separate_columns=False, **outputs):
    """The table that inference.py saves. It has no true labels, so this writes them to labels.csv."""
    pd.DataFrame({"filename": IMAGES, "label": TEN.labels}).to_csv("labels.csv", index=False)
    if separate_columns:
        return beside(
            {"filename": IMAGES}, *(pd.DataFrame(rows).add_prefix(f"{key}_") for key, rows in outputs.items())
        )
    return pd.DataFrame({"filename": IMAGES} | {key: list(rows) for key, rows in outputs.items()})


@export
def timm_top_1():
    """timm: inference.py with its defaults."""
    timm_results(label=TEN.predicted, prob=TIMM_RANKED[:, 0]).to_csv("scores.csv", index=False)
    return Export("scores.csv", TIMM_FLAGS, None, None)


@export
def timm_top_5():
    """timm: inference.py --topk 5."""
    timm_results(label=TEN.names[TEN.ranking[:, :5]], prob=TIMM_RANKED[:, :5]).to_csv("scores.csv", index=False)
    return Export("scores.csv", TIMM_FLAGS, None, None)


@export
def timm_ranks_alone():
    """timm: inference.py --topk 10 --results-separate-col --label-type none; prob_0 is the best, of any class."""
    timm_results(separate_columns=True, prob=TIMM_RANKED).to_csv("scores.csv", index=False)
    return Export("scores.csv", TIMM_FLAGS, None, None)


@export
def timm_ranks_with_index():
    """timm: inference.py --topk 10 --results-separate-col --label-type none --include-index."""
    table = timm_results(separate_columns=True, index=TEN.ranking, prob=TIMM_RANKED)
    return TEN.csv(table, TIMM_FLAGS, printed(TIMM_PROBABILITIES.ravel()))


@export
def timm_all_classes():
    """timm: inference.py --topk 0, which keeps the order of the classes."""
    return TEN.csv(timm_results(prob=TIMM_PROBABILITIES), TIMM_FLAGS, printed(TIMM_PROBABILITIES))


@export
def timm_separate_logits():
    """timm: inference.py --topk 0 --results-separate-col --output-type logit."""
    table = timm_results(separate_columns=True, logit=np.float32(TEN.logits))
    return TEN.csv(table, "--logits --labels labels.csv", printed(np.float32(TEN.logits).ravel()))


@export
def timm_json():
    """timm: inference.py --topk 0 --results-format json, a map from file names to records."""
    timm_results(prob=TIMM_PROBABILITIES).set_index("filename").to_json("scores.json", orient="index", indent=4)
    return TEN.saved("scores.json", TIMM_FLAGS, TIMM_PROBABILITIES.astype(float).round(10))


@export
def timm_json_record():
    """timm: inference.py --topk 0 --results-format json-record, which writes CSV under the suffix .json."""
    timm_results(prob=TIMM_PROBABILITIES).to_csv("scores.json", index=False)
    return TEN.saved("scores.json", TIMM_FLAGS, printed(TIMM_PROBABILITIES))


@export
def timm_parquet():
    """timm: inference.py --topk 0 --results-format parquet, with the file names as the index."""
    timm_results(prob=TIMM_PROBABILITIES).set_index("filename").to_parquet("scores.parquet")
    return TEN.saved("scores.parquet", TIMM_FLAGS, TIMM_PROBABILITIES)


# Spark ML


def spark_records():
    """What a logistic regression's transform gives. A vector of type 0 is sparse, and one of type 1 is dense."""
    return [
        {
            "label": float(THREE.labels[row]),
            "features": {"type": 0, "size": 20, "indices": [row % 7, 7 + row % 13], "values": [1.0, 1.0 + row % 4]},
            "rawPrediction": {"type": 1, "values": THREE.logits[row].tolist()},
            "probability": {"type": 1, "values": THREE.p[row].tolist()},
            "prediction": float(THREE.best[row]),
        }
        for row in range(N)
    ]


@export
def spark_parquet():
    """Spark ML: a part file of df.write.parquet, with vectors as VectorUDT structs."""
    lists = {"indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    vector = pa.struct({"type": pa.int8(), "size": pa.int32(), **lists})
    vectors = dict.fromkeys(["features", "rawPrediction", "probability"], vector)
    schema = pa.schema({"label": pa.float64(), **vectors, "prediction": pa.float64()})
    pq.write_table(pa.Table.from_pylist(spark_records(), schema), "part-00000.snappy.parquet", store_schema=False)
    return THREE.saved("part-00000.snappy.parquet", "--probabilities")


@export
def spark_json():
    """Spark ML: a part file of df.write.json, which leaves out a dense vector's null fields."""
    lines = [json.dumps(record, separators=(",", ":")) for record in spark_records()]
    fraction = re.compile(r"\d\.\d+(e-\d+)?")
    write_lines("part-00000.json", [fraction.sub(lambda found: java_number(float(found[0])), line) for line in lines])
    return THREE.saved("part-00000.json", "--probabilities")


@export
def spark_to_pandas():
    """Spark ML: df.toPandas().to_csv, with vectors as PySpark prints them."""
    table = pd.DataFrame(spark_records())
    dense, sparse = "{values}", "({size},{indices},{values})"
    for column, form in {"features": sparse, "rawPrediction": dense, "probability": dense}.items():
        table[column] = [form.format(**vector).replace(" ", "") for vector in table[column]]
    return THREE.csv(table, "--probabilities", index=True)


# R's tidymodels


def r_write_csv(table, separator=",", decimal="."):
    """Write as R does, with quoted row names and 15 digits."""
    row_names = {"": [str(row + 1) for row in range(N)]}
    write_quoted(beside(row_names, table), lambda number: f"{number:.15g}".replace(".", decimal), separator)


def augmented():
    return beside({".pred_class": THREE.predicted}, THREE.columns(".pred_{}"), FEATURES, {"Species": THREE.truth})


def collected(sample, outcome):
    folds = [f"Fold{1 + row // 30:02}" for row in range(N)]
    rest = {"id": folds, ".row": ROWS + 1, outcome: sample.truth, ".config": "Preprocessor1_Model1"}
    return beside({".pred_class": sample.predicted}, sample.columns(".pred_{}"), rest)


@export
def tidymodels_augment():
    """tidymodels: augment, through write.csv."""
    r_write_csv(augmented())
    return THREE.saved("scores.csv", "--probabilities --label-column Species", printed(THREE.p.flat, "{:.15g}".format))


@export
def tidymodels_binary_csv2():
    """tidymodels: collect_predictions for two classes, through write.csv2: semicolons and decimal commas."""
    r_write_csv(collected(TWO, "Class"), separator=";", decimal=",")
    return TWO.saved("scores.csv", "--probabilities", printed(TWO.p.flat, "{:.15g}".format))


@export
def tidymodels_readr():
    """tidymodels: collect_predictions, through readr::write_csv."""
    return THREE.csv(collected(THREE, "Species"), "--probabilities --label-column Species")


# H2O and AutoGluon


@export
def h2o_predict():
    """H2O: export_file of model.predict, with the classes' names as headings and no true labels."""
    write_quoted(beside({"predict": THREE.predicted}, THREE.columns()))
    write_lines("labels.csv", [f'"{cell}"' for cell in ["class", *THREE.truth]])
    return THREE.saved("scores.csv", "--probabilities --labels labels.csv")


@export
def h2o_binary_cbind():
    """H2O: export_file of frame.cbind(model.predict(frame)); `predict` cuts at the best F1, not at one half."""
    predictions = {"predict": np.where(TWO.p[:, 1] > 0.37, "1", "0"), "p0": TWO.p[:, 0], "p1": TWO.p[:, 1]}
    write_quoted(beside({"ID": ROWS, "CAPSULE": TWO.labels.astype(str)}, FEATURES, predictions))
    return TWO.saved("scores.csv", "--probabilities --label-column CAPSULE")


@export
def autogluon_multiclass():
    """AutoGluon: predict_proba with the test frame's index, where the classes are numbers with gaps."""
    classes = np.array([3, 5, 8])
    table = pd.DataFrame(THREE.p, index=ROWS, columns=classes).assign(label=classes[THREE.labels])
    return THREE.csv(table, "--probabilities", index=True)


@export
def autogluon_adult():
    """AutoGluon: predict_proba beside the Adult table, whose classes start with a space."""
    classes = np.array([" <=50K", " >50K"])
    table = beside(FEATURES, {"class": classes[TWO.labels]}, pd.DataFrame(TWO.p, columns=classes))
    return TWO.csv(table, "--probabilities")


# Weka


def write_weka(heading, score_cells):
    """Write what the command line prints. Classes count from 1, and a plus marks a mistake."""
    lines = ["", "=== Predictions on test data ===", "", f"inst#,actual,predicted,error,{heading}"]
    classes = [f"{k + 1}:Iris-{name}" for k, name in enumerate(THREE.names)]
    for row, (label, best) in enumerate(zip(THREE.labels, THREE.best, strict=True)):
        lines.append(f"{row + 1},{classes[label]},{classes[best]},{'' if label == best else '+'},{score_cells[row]}")
    write_lines("scores.csv", [*lines, ""])


@export
def weka_distribution():
    """Weka: -classifications "CSV -distribution", with an asterisk on the predicted class's probability."""
    rounded = THREE.p.round(3)
    cells = [[f"{'*' if k == THREE.best[row] else ''}{rounded[row, k]:g}" for k in range(3)] for row in range(N)]
    write_weka("distribution,,", [",".join(row) for row in cells])
    return THREE.saved("scores.csv", "--probabilities", rounded)


@export
def weka_prediction():
    """Weka: -classifications CSV, with the probability of the predicted class alone."""
    write_weka("prediction", [f"{p:g}" for p in THREE.p.max(axis=1).round(3)])
    return Export("scores.csv", "--probabilities", None, None)


# PyCaret, RapidMiner and KNIME


@export
def pycaret_raw_score():
    """PyCaret 3: predict_model(raw_score=True), with four decimals."""
    labels = {"species": THREE.truth, "prediction_label": THREE.predicted}
    table = beside(FEATURES, labels, THREE.columns("prediction_score_{}").round(4)).set_index(ROWS)
    return THREE.csv(table, "--probabilities --label-column species", THREE.p.round(4), index=True)


@export
def pycaret_prediction_score():
    """PyCaret 3: predict_model for two classes; the score is that of the predicted class, not of class 1."""
    table = FEATURES.assign(target=TWO.labels, prediction_label=TWO.best, prediction_score=TWO.p.max(axis=1).round(4))
    table.set_index(ROWS).to_csv("scores.csv")
    return Export("scores.csv", "--probabilities", None, None)


@export
def rapidminer_apply_model():
    """RapidMiner: Apply Model, then Write CSV."""
    scores = THREE.columns("confidence({})")
    write_quoted(
        beside(FEATURES, {"label": THREE.truth}, scores, {"prediction(label)": THREE.predicted}), separator=";"
    )
    return THREE.saved("scores.csv", "--probabilities")


@export
def knime_predictor():
    """KNIME: a Predictor node that appends the class probabilities, then CSV Writer with the row IDs."""
    inputs = beside({"row ID": [f"Row{row}" for row in ROWS]}, FEATURES, {"class": THREE.truth})
    write_quoted(beside(inputs, THREE.columns("P (class={})"), {"Prediction (class)": THREE.predicted}))
    return THREE.saved("scores.csv", "--probabilities")
