"""scikit-learn estimators for treatment effects in randomized experiments."""

from skrand import datasets, exceptions, plot
from skrand.compose.factors import factor_effects
from skrand.compose.imputation import ImputedOutcomes
from skrand.compose.pipeline import EffectPipeline, make_effect_pipeline
from skrand.compose.rules import policy_value
from skrand.compose.selection import ModelAssistedCV
from skrand.compose.splitter import ArmKFold
from skrand.compose.subgroups import subgroup_effects
from skrand.compose.targeting import targeting_effects
from skrand.estimators.assisted import DifferenceInMeans, ModelAssisted
from skrand.estimators.bounds import attrition_bounds
from skrand.estimators.complier import ComplierEffect
from skrand.estimators.equations import MEstimator, ZEstimator
from skrand.estimators.hazard import HazardRatio
from skrand.estimators.imputed import ModelBased, ModelImputed
from skrand.estimators.individual import IndividualEffects
from skrand.estimators.learner import EffectLearner
from skrand.estimators.quantile import QuantileEffect
from skrand.estimators.ratio import RatioOfMeans
from skrand.estimators.summaries import effects_from_summary
from skrand.estimators.survival import SurvivalEffect
from skrand.estimators.wins import WinProbability
from skrand.inference.effects import Effects
from skrand.models.regressors import GLM, NonlinearLeastSquares
from skrand.planning.assignment import assign
from skrand.planning.blocks import make_blocks
from skrand.planning.checks import check_assignment
from skrand.planning.merging import merge_strata
from skrand.planning.power import solve_power
from skrand.simulation.comparison import compare
from skrand.simulation.randomization import randomization_test
from skrand.simulation.study import simulate

__version__ = "0.3.0"

__all__ = [
    "GLM",
    "ArmKFold",
    "ComplierEffect",
    "DifferenceInMeans",
    "EffectLearner",
    "EffectPipeline",
    "Effects",
    "HazardRatio",
    "ImputedOutcomes",
    "IndividualEffects",
    "MEstimator",
    "ModelAssisted",
    "ModelAssistedCV",
    "ModelBased",
    "ModelImputed",
    "NonlinearLeastSquares",
    "QuantileEffect",
    "RatioOfMeans",
    "SurvivalEffect",
    "WinProbability",
    "ZEstimator",
    "assign",
    "attrition_bounds",
    "check_assignment",
    "compare",
    "datasets",
    "effects_from_summary",
    "exceptions",
    "factor_effects",
    "make_blocks",
    "make_effect_pipeline",
    "merge_strata",
    "plot",
    "policy_value",
    "randomization_test",
    "simulate",
    "solve_power",
    "subgroup_effects",
    "targeting_effects",
]
