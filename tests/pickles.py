"""A trip through a pickle, for the tests that turn warnings into errors."""

import pickle
import warnings


def pickled_copy(thing):
    """Torch 2.4 warns of its own call to ``torch.load`` whenever a tensor is unpickled, which is let pass."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You are using `torch.load`", FutureWarning, "torch.storage")
        return pickle.loads(pickle.dumps(thing))
