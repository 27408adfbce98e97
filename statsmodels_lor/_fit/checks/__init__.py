"""The checks of a fit. Each raises an error or gives a `Note`."""
