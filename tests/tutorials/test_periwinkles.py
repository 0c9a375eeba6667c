from .reading import figure


def test_periwinkles(tutorial):
    assert figure("log-likelihood:", tutorial("periwinkles")) == -20.60
