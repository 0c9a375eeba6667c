"""How it is fitted: the two losses, their starts, and the descent that they share."""
