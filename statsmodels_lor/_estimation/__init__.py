"""Cluster blocks, Fisher scoring and covariance estimators."""
