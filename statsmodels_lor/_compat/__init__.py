"""Every use of statsmodels' private and version-dependent parts, outside the drop-in."""
