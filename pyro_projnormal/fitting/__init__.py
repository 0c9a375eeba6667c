"""Moment matching and maximum likelihood."""
