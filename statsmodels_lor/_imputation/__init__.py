"""Multiple imputation: the pooling of fits to several completed data sets."""
