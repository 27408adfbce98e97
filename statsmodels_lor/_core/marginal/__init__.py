"""The marginal model: links, their Jacobians, and linear predictors."""
