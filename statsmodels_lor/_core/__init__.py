"""The mathematics, on arrays only: no pandas, no statsmodels and no user labels.

Shapes use J categories, K = J - 1 linear predictors or cuts, q columns of the design and p
parameters. A batch has n clusters of m responses each, and the cluster is its last axis.
"""
