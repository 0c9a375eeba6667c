import copy
import pickle

import pytest
import torch

from pyro_projnormal.results import Picklable


class Holder(Picklable):
    _format_version, _user_code = 2, ("model",)

    def __init__(self, model):
        self.model, self.draws = model, torch.ones(2)


def test_a_model_is_shared_by_copies_and_left_out_of_a_pickle_only_if_it_must_be():
    holder = Holder([lambda: 1])
    assert copy.copy(holder).model is copy.deepcopy(holder).model is holder.model
    assert copy.deepcopy(holder).draws is not holder.draws
    opened = pickle.loads(pickle.dumps(holder))
    assert opened.model is None and vars(opened).keys() == vars(holder).keys()
    assert pickle.loads(pickle.dumps(Holder(abs))).model is abs


def test_a_pickle_from_a_later_release_is_refused(monkeypatch):
    stored = pickle.dumps(Holder(None))
    monkeypatch.setattr(Holder, "_format_version", 1)
    with pytest.raises(ValueError, match=r"This Holder has format version 2.*Upgrade"):
        pickle.loads(stored)
