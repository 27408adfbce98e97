"""A candidate for statsmodels, and the tool that grafts it into a copy."""
