"""Guards for the private torch names that the maths and the distributions rely on."""

import pytest
import torch
from pyro import poutine
from torch.autograd import forward_ad
from torch.distributions import Distribution

from pyro_projnormal.data.internals import active_handlers, is_eager


def under_forward_mode(function, x):
    with forward_ad.dual_level():
        function(x)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (lambda f, x: f(x), True),
        (lambda f, x: torch.func.vmap(f)(x), False),  # torch._C._are_functorch_transforms_active
        (lambda f, x: torch.func.grad(f)(x), False),
        (under_forward_mode, False),  # forward_ad._current_level
        (lambda f, x: torch.jit.trace(f, x, check_trace=False), False),
    ],
    ids=["plain", "vmap", "grad", "forward", "trace"],
)
def test_is_eager_sees_each_transform(run, expected):
    seen = []

    def function(x):
        seen.append(is_eager())
        return x.sum()

    run(function, torch.ones(2))
    assert seen == [expected]
    assert is_eager()


def test_distribution_keeps_its_state_where_we_expect():
    d = Distribution(torch.Size([2]), torch.Size([3]), validate_args=False)
    assert vars(d) == {"_batch_shape": (2,), "_event_shape": (3,), "_validate_args": False}
    assert Distribution._validate_args is True
    assert d._extended_shape((5,)) == (5, 2, 3)


def test_transforms_dispatch_to_call_and_inverse():
    class Shift(torch.distributions.Transform):
        def _call(self, x):
            return x + 1

        def _inverse(self, y):
            return y - 1

    assert (Shift()(1), Shift().inv(1)) == (2, 0)


def test_the_active_handlers_are_listed_from_the_outermost():
    with poutine.block() as outer, poutine.scale(scale=2.0) as inner:
        assert active_handlers(poutine.runtime) == [outer, inner]
