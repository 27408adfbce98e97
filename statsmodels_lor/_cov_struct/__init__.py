"""The CovStruct protocol of statsmodels, over the association layer."""
