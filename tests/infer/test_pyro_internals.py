"""What the package assumes about names that Pyro does not promise. A failure here points at the cause."""

import inspect

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from pyro.infer.reparam import LocScaleReparam
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger

from pyro_projnormal.infer.substitute import Substitute, whole_plates


def test_plates_draw_their_indices_in_one_static_method():
    assert isinstance(vars(SubsampleMessenger)["_subsample"], staticmethod)
    parameters = list(inspect.signature(SubsampleMessenger._subsample).parameters)
    assert parameters[:4] == ["name", "size", "subsample_size", "subsample"]
    with whole_plates():
        assert len(pyro.plate("widened", 10, subsample_size=2).indices) == 10
        assert len(pyro.plate("explicit", 10, subsample=torch.tensor([1, 2])).indices) == 2
    assert len(pyro.plate("restored", 10, subsample_size=2).indices) == 2


def test_a_masked_distribution_keeps_its_mask_in_one_attribute():
    mask = torch.tensor([True, False])
    assert torch.equal(dist.Normal(0.0, 1.0).mask(mask)._mask, mask)
    assert dist.Normal(0.0, 1.0).mask(False)._mask is False


def test_a_reparameteriser_asks_init_messengers_for_the_original_site():
    model = poutine.reparam(lambda: pyro.sample("z", dist.Normal(1.0, 2.0)), {"z": LocScaleReparam(0.0)})
    run = Substitute({"z": torch.tensor(5.0)}, original=True).run(model, (), {})
    assert run.sites["z_decentered"]["value"] == 2 and not run.sites["z_decentered"]["is_observed"]


def test_a_continuation_runs_after_the_trace_and_before_the_return():
    class Swap(Messenger):
        def _pyro_sample(self, msg):
            msg.update(value=torch.tensor(1.0), continuation=lambda msg: msg.update(value=torch.tensor(2.0)))

    trace = poutine.trace(Swap()(lambda: pyro.sample("z", dist.Normal(0.0, 1.0)))).get_trace()
    assert trace.nodes["z"]["value"] == 1 and trace.nodes["_RETURN"]["value"] == 2


def test_an_autoguide_names_its_parameters_and_makes_its_plates_from_prototype_frames():
    def model():
        with pyro.plate("rows", 10, subsample_size=3):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    guide = AutoNormal(model)
    guide()
    assert guide._pyro_name == "AutoNormal" and "AutoNormal.locs.z" in pyro.get_param_store()
    guide._prototype_frames = {"other": guide._prototype_frames["rows"]}
    assert len(guide._create_plates()["other"].indices) == 3
