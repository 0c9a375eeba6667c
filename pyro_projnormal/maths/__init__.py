"""Pure tensor functions, with no Pyro in them. Internal."""
