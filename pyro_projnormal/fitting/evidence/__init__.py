"""What it is fitted to: rows or moments, and the checks that they can support the fit."""
