from .reading import figure


def test_periwinkles(tutorial):
    printed = tutorial("periwinkles")
    assert figure("from the formula:", printed) == -20.5998
    assert figure("Maximum log-likelihood:", printed) == -20.60
