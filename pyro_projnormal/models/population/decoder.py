"""A population model as a scikit-learn classifier. Importing this module imports scikit-learn."""

from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from ...data import Data, import_extra
from ...distributions import ProjectedNormalPoisson
from .model import PopulationModel
from .recording import is_counts

if TYPE_CHECKING:
    from sklearn import base
    from sklearn.utils import multiclass, validation
else:
    base, multiclass, validation = (
        import_extra(f"sklearn.{name}", "sklearn", "pn.PopulationDecoder")
        for name in ("base", "utils.multiclass", "utils.validation")
    )


class PopulationDecoder(base.ClassifierMixin, base.BaseEstimator):
    """A scikit-learn classifier that fits a ``PopulationModel``, and decodes by its posterior predictive.

    It needs the ``sklearn`` extra. As everywhere in scikit-learn, trials and labels are paired by position.
    Neurons are matched to the fitted ones by name if both have names.

    Args:
        model: the default is ``PopulationModel(pn.ProjectedNormalPoisson)``, for raw spike counts.
        class_prior: ``"uniform"`` takes every class to be equally likely, as ``PopulationPosterior.predict``
            does. ``"empirical"`` weights each by its number of fitted trials.
        method, seed, max_steps: as for ``PopulationModel.fit``.

    Attributes:
        posterior_: the ``PopulationPosterior``.
        classes_, class_prior_: the sorted labels, and the prior probability of each.
        n_features_in_, feature_names_in_: the number of neurons, and their names if those are strings.

    Example:
        >>> from sklearn.model_selection import cross_val_score
        >>> responses = pn.ProjectedNormal(8 * torch.eye(4)[:2]).sample((10,)).reshape(20, 4)
        >>> decoder = pn.PopulationDecoder(pn.PopulationModel(rank=0), method="map")
        >>> cross_val_score(decoder, responses.numpy(), ["left", "right"] * 10, cv=2)
        array([1., 1.])
    """

    def __init__(
        self,
        model: PopulationModel | None = None,
        *,
        class_prior: Literal["uniform", "empirical"] = "uniform",
        method: str = "svi",
        seed: int = 0,
        max_steps: int | None = None,
    ) -> None:
        self.model, self.class_prior = model, class_prior
        self.method, self.seed, self.max_steps = method, seed, max_steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        counts = self.model is None or (
            isinstance(self.model, PopulationModel) and is_counts(self.model.family)
        )
        tags.input_tags.allow_nan = tags.input_tags.positive_only = counts
        return tags

    def fit(self, X: Data, y: Data, exposure: Data = None, covariates: Data = None) -> Self:
        """Fit the model to trials x neurons, with one label for each trial."""
        model = PopulationModel(ProjectedNormalPoisson) if self.model is None else self.model
        if not isinstance(model, PopulationModel):
            raise ValueError(f"model must be a pn.PopulationModel, not {model!r}.")
        if self.class_prior not in ("uniform", "empirical"):
            raise ValueError(f"class_prior must be 'uniform' or 'empirical', not {self.class_prior!r}.")
        y = validation.column_or_1d(y, warn=True)
        if model.tuning is None:
            multiclass.check_classification_targets(y)
        options: dict[str, Any] = {"method": self.method, "seed": self.seed, "max_steps": self.max_steps}
        self.posterior_ = model.fit(X, y, progress=False, exposure=exposure, covariates=covariates, **options)
        self.classes_, trials = np.unique(y, return_counts=True)
        weights = trials if self.class_prior == "empirical" else np.ones(len(trials))
        self.class_prior_ = weights / weights.sum()
        neurons = self.posterior_.neurons
        self.n_features_in_ = len(neurons)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in neurons):
            self.feature_names_in_ = np.array(neurons, dtype=object)
        return self

    def predict_proba(self, X: Data, exposure: Data = None, covariates: Data = None) -> np.ndarray:
        """The probability of each of ``classes_``, as trials x classes."""
        validation.check_is_fitted(self)
        found = self.posterior_.predict_proba(X, self.classes_, exposure=exposure, covariates=covariates)
        weights = found.cpu().numpy() * self.class_prior_
        return weights / weights.sum(1, keepdims=True)

    def predict_log_proba(self, X: Data, exposure: Data = None, covariates: Data = None) -> np.ndarray:
        """The log of ``predict_proba``."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, exposure, covariates))

    def predict(self, X: Data, exposure: Data = None, covariates: Data = None) -> np.ndarray:
        """The most probable class of each trial."""
        best = self.predict_proba(X, exposure, covariates).argmax(1)
        return self.classes_[best]

    def score(
        self, X: Data, y: Data, sample_weight: Data = None, exposure: Data = None, covariates: Data = None
    ) -> float:
        """The fraction of trials that are decoded correctly."""
        y, predicted = validation.column_or_1d(y), self.predict(X, exposure, covariates)
        validation.check_consistent_length(y, predicted, sample_weight)
        return float(np.average(predicted == y, weights=sample_weight))
