from .reading import figure


def test_turtles(tutorial):
    assert figure("maximum likelihood", tutorial("turtles")) == -109.47


def test_warm_start(tutorial):
    out = tutorial("warm_start")
    assert figure("warm:", out) < 0.15 < figure("cold:", out)
