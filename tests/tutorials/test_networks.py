from .reading import figure


def test_autoencoder(tutorial):
    out = tutorial("autoencoder", "12")
    assert figure("nats an image:", out) > figure("Independent pixels:", out) + 1


def test_predicting_a_direction(tutorial):
    out = tutorial("predicting_a_direction", "300")
    assert figure("log density:", out) > figure("by chance", out) + 0.5
    assert figure("surer half:", out) < figure("the rest:", out)
    assert figure("found:", out) < figure("Expected:", out) and figure("90% region:", out) > 0.85
