"""scikit-learn estimators for treatment effects in randomized experiments."""

from skrand import datasets, exceptions, plot
from skrand.average.assisted import DifferenceInMeans, ModelAssisted
from skrand.average.imputed import ModelBased, ModelImputed
from skrand.compose.imputation import ImputedOutcomes
from skrand.compose.pipeline import EffectPipeline, make_effect_pipeline
from skrand.compose.selection import ModelAssistedCV
from skrand.compose.splitter import ArmKFold
from skrand.equations.estimators import MEstimator, ZEstimator
from skrand.estimands.bounds import attrition_bounds
from skrand.estimands.complier import ComplierEffect
from skrand.estimands.ratio import RatioOfMeans
from skrand.estimands.survival import SurvivalEffect
from skrand.individual.estimator import IndividualEffects
from skrand.inference.effects import Effects
from skrand.models.regressors import GLM, NonlinearLeastSquares
from skrand.planning.assignment import assign
from skrand.planning.blocks import make_blocks
from skrand.planning.checks import check_assignment
from skrand.planning.power import solve_power
from skrand.simulation.comparison import compare
from skrand.simulation.randomization import randomization_test
from skrand.simulation.study import simulate
from skrand.simulation.subgroups import subgroup_effects

__all__ = [
    "GLM",
    "ArmKFold",
    "ComplierEffect",
    "DifferenceInMeans",
    "EffectPipeline",
    "Effects",
    "ImputedOutcomes",
    "IndividualEffects",
    "MEstimator",
    "ModelAssisted",
    "ModelAssistedCV",
    "ModelBased",
    "ModelImputed",
    "NonlinearLeastSquares",
    "RatioOfMeans",
    "SurvivalEffect",
    "ZEstimator",
    "assign",
    "attrition_bounds",
    "check_assignment",
    "compare",
    "datasets",
    "exceptions",
    "make_blocks",
    "make_effect_pipeline",
    "plot",
    "randomization_test",
    "simulate",
    "solve_power",
    "subgroup_effects",
]
