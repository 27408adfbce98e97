"""Covariances of the estimates, and their degrees of freedom."""
