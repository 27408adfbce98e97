"""Predictions, their averages and contrasts, and marginal effects."""
