from pathlib import Path

import pytest

from .reading import figure

pytestmark = pytest.mark.usefixtures("few_draws")


def test_populations(tutorial):
    out = tutorial("populations", "--rank", "0", "--method", "map")
    assert "Converged" in out and "20 neurons" in out
    # The simulated cells share a gain, and so are correlated and more variable than Poisson.
    assert (
        0.03 < figure("Mean noise correlation:", out) < 0.25 and 1.05 < figure("Mean Fano factor:", out) < 1.5
    )
    assert figure("Decoding:", out) > 50
    # An efficient decoder's median error is about two thirds of the threshold.
    assert 0.3 < figure("candidates:", out) / figure(r"information\):", out) < 1.3


def test_contrast(tutorial):
    out = tutorial("contrast", "--folds", "2", "--rank", "0", "--method", "map")
    assert figure("'pool' leads by", out) > 2
    assert figure("Largest share:", out) == pytest.approx(0.94, abs=0.1)  # The circuit's, under the plaid.


def test_a_doubtful_recording_ends_with_its_cause(tutorial):
    Path("in.csv").write_text("side,a,b\nleft,3,4\nLeft,0,7\nright,3,9\n")
    with pytest.raises(SystemExit, match="Left"):
        tutorial("populations", "in.csv", "side")


def test_fly_receptors(tutorial):
    out = tutorial("fly_receptors")
    assert figure("pooled", out) > figure("normal, separate", out) > figure("Fisher, separate", out)
    assert figure("Decoding:", out) > 50
    assert figure("to within", out) < 15
