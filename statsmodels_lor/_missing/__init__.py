"""Missed visits: their patterns, multiple imputation, pooling and tipping points."""
