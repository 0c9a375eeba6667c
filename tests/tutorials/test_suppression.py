import pytest

import pyro_projnormal as pn


def test_suppression(tutorial, quick_normalization):
    out = tutorial("suppression")
    assert "4 subjects" in out and "Check passed" in out and "at most 2 subjects each" in out
    # At the full plaid every cell's energy is 1.2², and at the blank 0.2².
    truth = [1 - (1 + 0.04 * strength) / (1 + 1.44 * strength) for strength in (6, 1, 6, 1)]
    table = pn.Normalization.load("output/suppression.npz").suppression(per="subject")
    assert table["total"].tolist() == pytest.approx(truth, abs=0.12)
