from .reading import figure


def test_turtles(tutorial):
    assert figure("maximum likelihood", tutorial("turtles")) == -109.47


def test_warm_start(tutorial):
    out = tutorial("warm_start")
    assert figure("warm:", out) < 0.15 < figure("cold:", out)


def test_turtle_mixture(tutorial):
    """The maximum-likelihood share is 0.848, which leaves about 12 of the 76 turtles."""
    out = tutorial("turtle_mixture")
    assert "Converged" in out and 0.78 < figure("larger group:", out) < 0.88
    assert 9 <= figure("the other way:", out) <= 15
