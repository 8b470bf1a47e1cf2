"""Measure sets and probabilities against the true labels."""

from setvalued_torch.evaluation.evaluation import Evaluation as Evaluation  # the path in the first release's pickles
