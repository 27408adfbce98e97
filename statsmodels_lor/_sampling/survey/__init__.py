"""Survey designs: strata and sampling units, or replicate weights."""
