"""Marginal models: links, their Jacobians and linear predictors. Arrays only."""
