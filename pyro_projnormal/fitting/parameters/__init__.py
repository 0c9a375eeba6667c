"""What is fitted: the options, the structures of Σ and B, and coordinates for a search."""
