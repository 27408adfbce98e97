"""The working associations of multinomial responses, which ``cov_struct=`` takes."""
