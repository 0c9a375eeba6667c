"""What is asked of each object that a3697b2 stored, beyond what is asked of the earlier releases' objects."""

import io
import json

import numpy as np
import torch

from . import second_answers as second
from .answers import attempt
from .second_answers import attributes, log_joint, of_frame


def of_poisson(d, counts):
    names = "loc pool c gain_variance exposure pool_share mean variance covariance_matrix"
    return attributes(d, names) | {"log_prob": d.log_prob(counts), "draws": list(d.sample((2,)).shape)}


def of_uniform(d, y):
    return {"log_prob": d.log_prob(y), "entropy": d.entropy(), "draws": list(d.sample((2,)).shape)}


def of_population_posterior(posterior, given):
    """``given`` holds some trials, their conditions, and their exposure and covariates by name."""
    responses, conditions, known = given
    names = (
        "conditions neurons columns draws responses codes exposure is_counts method converged steps message"
    )
    return attributes(posterior, names) | {
        "family": posterior.family.__name__,
        "tuning": repr(posterior.tuning),
        "log_prob": posterior.log_prob(responses, conditions, **known),
        "predict_proba": posterior.predict_proba(responses, conditions, **known),
        "fitted_values": posterior.fitted_values()[:3],
        "mean_response": posterior.mean_response(conditions=conditions),
        "pool_share": attempt(lambda: posterior.pool_share(conditions)),
        "fisher_information": attempt(lambda: posterior.fisher_information(conditions)),
        "sample": list(posterior.sample(conditions, **known).shape),
        "replicate": list(posterior.replicate(2).shape),
    }


def of_population_model(model, given):
    (responses, conditions, known), values = given

    def called():
        return model(responses, conditions, **known)

    return attributes(model, "rank B pool normalize noise_floor") | {
        "class": type(model).__name__,
        "family": model.family.__name__,
        "tuning": repr(model.tuning),
        "priors": sorted(model.priors),
        "log_joint": log_joint(called, ((), values)),
    }


def of_noise_check(check, _):
    return attributes(check, "passed message misses") | {
        "repr": repr(check),
        "table": of_frame(check.table),
        "index": check.table.index.name,
        "rows passed": check.table["passed"].tolist(),
    }


def of_decoder(decoder, responses):
    return attributes(decoder, "class_prior method seed max_steps n_features_in_") | {
        "classes": decoder.classes_.tolist(),
        "class_prior_": torch.tensor(decoder.class_prior_),
        "predict_proba": torch.tensor(decoder.predict_proba(responses)),
        "predict": decoder.predict(responses).tolist(),
    }


def of_regression_fit(fit, table):
    return second.of_regression_fit(fit, table) | attributes(fit, "resolution weights")


def of_regression(regression, table):
    return second.of_regression(regression, table) | attributes(regression, "resolution")


def key_paths(state, prefix=""):
    """The path to each value in nested dicts, such as ``"outcome/converged"``."""
    paths = []
    for key, value in state.items():
        paths.append(f"{prefix}{key}")
        if isinstance(value, dict):
            paths += key_paths(value, f"{prefix}{key}/")
    return sorted(paths)


def pickled_keys(thing):
    """The format version and the keys of what a pickle of this holds, private fields included."""
    state = thing.__getstate__()
    if not isinstance(state, dict):
        state = {}
    return {"version": state.get("version", 0), "keys": key_paths(state)}


def archived_keys(contents):
    """The format version of a saved file, and the keys of its header and the names of its arrays."""
    archive = np.load(io.BytesIO(contents))
    header = json.loads(archive["header"].tobytes())
    return {"version": header["version"], "keys": sorted([*key_paths(header, "header/"), *archive])}
