"""The mathematics, on arrays only: no pandas, no statsmodels and no user labels."""
