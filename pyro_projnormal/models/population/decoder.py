"""A population model as a scikit-learn classifier. Importing this module imports scikit-learn."""

from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from scipy.special import log_softmax
from torch import Tensor

from ...data import Data, import_extra, refuse_rows
from ...distributions import ProjectedNormalPoisson
from .model import PopulationModel
from .recording import read_responses, undecodable

if TYPE_CHECKING:
    from sklearn import base
    from sklearn.utils import multiclass, validation
else:
    base, multiclass, validation = (
        import_extra(f"sklearn.{name}", "sklearn", "pn.PopulationDecoder")
        for name in ("base", "utils.multiclass", "utils.validation")
    )

# scikit-learn's prefix for the parameters of the parameter ``model``.
_NESTED = "model__"


class PopulationDecoder(base.ClassifierMixin, base.BaseEstimator):
    """A scikit-learn classifier that fits a ``PopulationModel``, and decodes by its posterior predictive.

    It needs the ``sklearn`` extra. As everywhere in scikit-learn, trials and labels are paired by position.
    Neurons are matched to the fitted ones by name if both have names. The model's own arguments are nested
    parameters, such as ``model__rank``.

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
        self.model = model
        self.class_prior = class_prior
        self.method = method
        self.seed = seed
        self.max_steps = max_steps

    def _model(self) -> PopulationModel:
        """The model, or the default one."""
        if self.model is None:
            return PopulationModel(ProjectedNormalPoisson)
        if not isinstance(self.model, PopulationModel):
            raise ValueError(f"model must be a pn.PopulationModel, not {self.model!r}.")
        return self.model

    def _has_valid_model(self) -> bool:
        """Whether ``model`` can be used. scikit-learn allows any value until ``fit``."""
        return self.model is None or isinstance(self.model, PopulationModel)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters by name. With ``deep``, a given model's arguments too, as ``model__rank``."""
        parameters = super().get_params(deep)
        if deep and isinstance(self.model, PopulationModel):
            for name, value in self.model._arguments().items():
                parameters[_NESTED + name] = value
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters by name. ``model__rank`` and the like change a copy of the model."""
        nested = {}
        for name in list(parameters):
            if name.startswith(_NESTED):
                nested[name.removeprefix(_NESTED)] = parameters.pop(name)
        super().set_params(**parameters)
        if nested:
            model = self._model()
            valid = sorted(model._arguments())
            for name in nested:
                if name not in valid:
                    raise ValueError(f"Invalid parameter {name!r} for the model. Valid ones are {valid}.")
            self.model = model._with_arguments(**nested)
        return self

    def __sklearn_tags__(self) -> Any:
        """Counts may be NaN, and may not be negative."""
        tags = super().__sklearn_tags__()
        takes_counts = self._has_valid_model() and self._model().observation.is_counts
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = takes_counts
        tags.input_tags.positive_only = takes_counts
        return tags

    def fit(self, X: Data, y: Data, exposure: Data = None, covariates: Data = None) -> Self:
        """Fit the model to trials x neurons, with one label for each trial."""
        model = self._model()
        if self.class_prior not in ("uniform", "empirical"):
            raise ValueError(f"class_prior must be 'uniform' or 'empirical', not {self.class_prior!r}.")
        y = validation.column_or_1d(y, warn=True)
        if model.tuning is None:
            multiclass.check_classification_targets(y)
        options: dict[str, Any] = {"method": self.method, "seed": self.seed, "max_steps": self.max_steps}
        self.posterior_ = model.fit(X, y, progress=False, exposure=exposure, covariates=covariates, **options)

        self.classes_, trials = np.unique(y, return_counts=True)
        if self.class_prior == "empirical":
            self.class_prior_ = trials / trials.sum()
        else:
            self.class_prior_ = np.full(len(trials), 1 / len(trials))
        neurons = self.posterior_.neurons
        self.n_features_in_ = len(neurons)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in neurons):
            self.feature_names_in_ = np.array(neurons, dtype=object)
        return self

    def predict_log_proba(self, X: Data, exposure: Data = None, covariates: Data = None) -> np.ndarray:
        """The log probability of each of ``classes_``, as trials x classes. It does not underflow."""
        validation.check_is_fitted(self)
        found = self.posterior_.predict_log_proba(X, self.classes_, exposure=exposure, covariates=covariates)
        return log_softmax(found.cpu().numpy() + np.log(self.class_prior_), axis=1)

    def predict_proba(self, X: Data, exposure: Data = None, covariates: Data = None) -> np.ndarray:
        """The probability of each of ``classes_``. A trial with no recorded neuron gets ``class_prior_``."""
        return np.exp(self.predict_log_proba(X, exposure, covariates))

    def predict(self, X: Data, exposure: Data = None, covariates: Data = None) -> np.ndarray:
        """The most probable class of each trial. A trial with no recorded neuron has none, and is refused."""
        empty = self._responses(X).isnan().all(-1)
        refuse_rows(empty, "X", "has no recorded neuron, so it cannot be decoded. Drop it.")
        best = self.predict_log_proba(X, exposure, covariates).argmax(1)
        return self.classes_[best]

    def score(
        self, X: Data, y: Data, sample_weight: Data = None, exposure: Data = None, covariates: Data = None
    ) -> float:
        """The fraction of trials that are decoded correctly. Those with no recorded neuron are left out."""
        y = validation.column_or_1d(y)
        best = self.predict_log_proba(X, exposure, covariates).argmax(1)
        validation.check_consistent_length(y, best, sample_weight)
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = np.array(sample_weight, dtype=float)
        weights[undecodable(self._responses(X)).cpu().numpy()] = 0
        if not weights.any():
            raise ValueError("No trial of X has both a recorded neuron and a weight, so there is no score.")
        return float(np.average(self.classes_[best] == y, weights=weights))

    def _responses(self, X: Data) -> Tensor:
        """New responses as trials x neurons, with NaN for a neuron that was not recorded."""
        validation.check_is_fitted(self)
        return read_responses(X, missing=True, fitted=self.posterior_._recording).values
