"""The drop-in: statsmodels' OrdinalGEE or NominalGEE, with one of our structures."""
