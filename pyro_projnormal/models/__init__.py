"""Ready-made models, thin over ``infer`` and ``fitting``."""
