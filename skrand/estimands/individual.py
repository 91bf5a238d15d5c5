"""A working model's best fit to the unit effects."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skrand.analysis.coefficients import Coefficients, smooth_estimates
from skrand.analysis.estimand import Analysis, Columns, Estimand, Potential
from skrand.analysis.means import by_row
from skrand.analysis.unit_effects import Linearized, UnitEffects, explained_bounds
from skrand.data.experiment import Experiment
from skrand.design.covariance import Covariance
from skrand.estimands.effect_families import Discrete, EffectFamily, functions_of, with_names
from skrand.estimands.modifiers import Chosen, Modifiers, encoded
from skrand.exceptions import Finding, listing
from skrand.models.adjustment import Predictor
from skrand.models.diagnostics import saturation_findings
from skrand.models.named import layout_findings
from skrand.numerics import Array
from skrand.numerics.newton import NoSolutionError

_ESTIMATED = "Estimated: the working model's best fit to the unit effects, right or wrong."


class WorkingModel(NamedTuple):
    """A fitted working model, in the solver's own parameters."""

    family: EffectFamily
    modifiers: Modifiers
    theta: Array  # (comparisons, parameters)
    covariance: Covariance
    predictor: Predictor | None


@dataclass(frozen=True)
class Individual(Estimand[UnitEffects]):
    family: EffectFamily
    start: Array | None
    adjustment: str  # in words
    modifiers: Chosen = None

    outcomes = "one"
    reads_covariates = True

    def columns(self, experiment: Experiment) -> Columns:
        encoder, X, _ = encoded(experiment.held("IndividualEffects"), self.modifiers)
        if isinstance(self.family, Discrete) and not np.isin(experiment.y, (0, 1)).all():
            raise ValueError(
                f"family={self.family.name!r} needs a binary outcome, but y has values other than "
                '0 and 1. Recode y, or use family="normal".'
            )
        functions = list(functions_of(self.family).values())
        moved = layout_findings(functions, self._start(X), encoder, X[:1000]) if functions else []
        screened = (
            experiment.screen(X, encoder.names)
            if self.modifiers is None
            else experiment.screen_table()
        )
        findings = *map(Finding, encoder.notes), *moved, *screened
        return Columns(replace(experiment, screened=True), findings=findings)

    def effects(self, found: UnitEffects) -> Analysis:
        experiment, pseudo = found.columns.experiment, found.pseudo
        family, modifiers, X = self._on(experiment)
        theta = np.array(
            [self._solve(family, X, effects, pseudo.weights) for effects in pseudo.values]
        )
        each = zip(theta, pseudo.values)
        linearized = [self._linearized(family, X, *fit, pseudo.weights) for fit in each]
        influence = found.influence(linearized)
        spread, adjustment = found.covariance(influence), found.adjustments.parts[0]

        control, *treated = experiment.labels().tolist()
        mapping = block_diag(*[modifiers.to_columns(theta.shape[1])] * len(theta))
        most_dfs = found.most_dfs(linearized, influence, mapping)
        prefixes = [f"{arm} vs {control}: " for arm in treated] if len(theta) > 1 else [""]
        names = [prefix + name for prefix in prefixes for name in modifiers.names(theta.shape[1])]
        coef = mapping @ theta.ravel()
        reported = replace(spread.transform(mapping), most_dfs=most_dfs)
        attributes = Coefficients(coef, reported, names).attributes()
        attributes["_fit"] = WorkingModel(family, modifiers, theta, spread, adjustment.predictor)
        sentences = [_ESTIMATED, f"Adjustment: {self.adjustment}."]
        if type(family) is EffectFamily:
            bounds = [explained_bounds(experiment, X, k, X @ own) for k, own in enumerate(theta, 1)]
            attributes["r2_bounds_"] = np.array(bounds) if len(bounds) > 1 else bounds[0]
            sentences += [
                f"{prefix}The covariates explain {low:.1%} to {high:.1%} of the effects' variance."
                for prefix, (low, high) in zip(prefixes, bounds)
            ]
        title = f"Individual effects of arm {listing(treated)} against {control!r}"
        title += f": {family.name} working model"
        saturated = saturation_findings(spread.n_saturated, experiment)
        findings = dict.fromkeys([*found.columns.findings, *adjustment.findings, *saturated])
        setting = found.options.setting(experiment.design, title, sentences, found.method, findings)
        estimates = smooth_estimates(coef, spread, mapping, names, setting, most_dfs)
        return Analysis(
            estimates, coef.shape, attributes, partial(by_row, experiment, influence, mapping)
        )

    def truth(self, potential: Potential) -> Array:
        family, modifiers, X = self._on(potential.experiment)
        weights = potential.mass
        if np.ptp(weights, axis=0).any():
            raise ValueError("Unit effects need one sample_weight for all arms. Pass one column.")
        effects = potential.y[1:] - potential.y[0]
        theta = np.array(
            [self._solve(family, X, own, weights[0] / weights[0].sum()) for own in effects]
        )
        return (theta @ modifiers.to_columns(theta.shape[1]).T).ravel()

    def _on(self, experiment: Experiment) -> tuple[EffectFamily, Modifiers, Array]:
        modifiers, X = Modifiers.fit(experiment, self.family.linear, self.modifiers)
        return with_names(self.family, modifiers.encoder.names), modifiers, X

    def _start(self, X: Array) -> Array:
        return np.zeros(X.shape[1] + (not self.family.linear)) if self.start is None else self.start

    def _linearized(
        self, family: EffectFamily, X: Array, theta: Array, effects: Array, weights: Array
    ) -> Linearized:
        bread = family.system(X, effects, weights).bread(theta)
        pulls = family.directions(theta, X) @ bread.T * weights[:, None]
        fitted = family.scores(theta, X, 0 * effects) @ bread.T * weights[:, None]
        return Linearized(pulls, fitted, family.mean_gradient(theta, X))

    def _solve(self, family: EffectFamily, X: Array, effects: Array, weights: Array) -> Array:
        try:
            theta = family.system(X, effects, weights).solve(self._start(X))
            if isinstance(family, Discrete) and np.abs(X @ theta).max() > 200:
                raise NoSolutionError("the coefficients run to infinity")
        except NoSolutionError as error:
            way_out = 'Use fewer covariates, or family="normal"' if family.linear else "Try theta0="
            raise ValueError(
                f"The equations have no root ({error}): for some units, the pseudo-outcomes imply "
                f"a mean effect outside the {family.name} family's range. {way_out}."
            ) from error
        return theta
