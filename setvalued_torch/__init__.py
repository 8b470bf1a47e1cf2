"""Make a trained classifier answer with a set of labels, under a bound on error or on size."""

from typing import TYPE_CHECKING

from setvalued_torch._forks import import_before_forks
from setvalued_torch._version_1 import keep_old_paths as _keep_old_paths

__version__ = "0.3.0"

_keep_old_paths()

# Each name is imported on first use, so that the command line can answer --help without loading torch.
_MODULE_OF = {
    "APS": "rules.adaptive",
    "AverageError": "rules.average",
    "AverageSize": "rules.average",
    "Evaluation": "evaluation.evaluation",
    "FBeta": "rules.average",
    "FalseDiscovery": "rules.false_discovery",
    "GuaranteeWarning": "errors",
    "InfeasibleError": "errors",
    "InputWarning": "errors",
    "LabelWarning": "errors",
    "Monitor": "monitoring.monitor",
    "MultilabelEvaluation": "evaluation.multilabel",
    "NotFittedError": "errors",
    "Penalized": "rules.pointwise",
    "PointwiseError": "rules.pointwise",
    "Prediction": "evaluation.prediction",
    "RAPS": "rules.adaptive",
    "Rule": "rules.rule",
    "ScoreKindWarning": "errors",
    "SelectiveError": "rules.selective",
    "SetValuedClassifier": "wrapper.classifier",
    "SetupWarning": "errors",
    "StaleFitWarning": "errors",
    "TemperatureScaling": "scaling.temperature",
    "TopK": "rules.pointwise",
    "VectorScaling": "scaling.vector",
    "Verdict": "evaluation.verdict",
    "estimate_shift": "scaling.shift",
    "evaluate": "evaluation.evaluation",
    "expected_calibration_error": "evaluation.probability_quality",
    "image_transform": "images.transform",
    "negative_log_likelihood": "evaluation.probability_quality",
    "plot_error_size": "evaluation.plots",
    "plot_reliability": "evaluation.plots",
}
__all__ = list(_MODULE_OF)

if TYPE_CHECKING:
    from setvalued_torch.errors import GuaranteeWarning as GuaranteeWarning
    from setvalued_torch.errors import InfeasibleError as InfeasibleError
    from setvalued_torch.errors import InputWarning as InputWarning
    from setvalued_torch.errors import LabelWarning as LabelWarning
    from setvalued_torch.errors import NotFittedError as NotFittedError
    from setvalued_torch.errors import ScoreKindWarning as ScoreKindWarning
    from setvalued_torch.errors import SetupWarning as SetupWarning
    from setvalued_torch.errors import StaleFitWarning as StaleFitWarning
    from setvalued_torch.evaluation.evaluation import Evaluation as Evaluation
    from setvalued_torch.evaluation.evaluation import evaluate as evaluate
    from setvalued_torch.evaluation.multilabel import MultilabelEvaluation as MultilabelEvaluation
    from setvalued_torch.evaluation.plots import plot_error_size as plot_error_size
    from setvalued_torch.evaluation.plots import plot_reliability as plot_reliability
    from setvalued_torch.evaluation.prediction import Prediction as Prediction
    from setvalued_torch.evaluation.probability_quality import expected_calibration_error as expected_calibration_error
    from setvalued_torch.evaluation.probability_quality import negative_log_likelihood as negative_log_likelihood
    from setvalued_torch.evaluation.verdict import Verdict as Verdict
    from setvalued_torch.images.transform import image_transform as image_transform
    from setvalued_torch.monitoring.monitor import Monitor as Monitor
    from setvalued_torch.rules.adaptive import APS as APS
    from setvalued_torch.rules.adaptive import RAPS as RAPS
    from setvalued_torch.rules.average import AverageError as AverageError
    from setvalued_torch.rules.average import AverageSize as AverageSize
    from setvalued_torch.rules.average import FBeta as FBeta
    from setvalued_torch.rules.false_discovery import FalseDiscovery as FalseDiscovery
    from setvalued_torch.rules.pointwise import Penalized as Penalized
    from setvalued_torch.rules.pointwise import PointwiseError as PointwiseError
    from setvalued_torch.rules.pointwise import TopK as TopK
    from setvalued_torch.rules.rule import Rule as Rule
    from setvalued_torch.rules.selective import SelectiveError as SelectiveError
    from setvalued_torch.scaling.shift import estimate_shift as estimate_shift
    from setvalued_torch.scaling.temperature import TemperatureScaling as TemperatureScaling
    from setvalued_torch.scaling.vector import VectorScaling as VectorScaling
    from setvalued_torch.wrapper.classifier import SetValuedClassifier as SetValuedClassifier
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_before_forks(f"{__name__}.{_MODULE_OF[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
