"""The steps of a fit that all models share, and the state that it leaves."""
