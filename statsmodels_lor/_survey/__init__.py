"""How a survey was drawn, and the covariance that follows from that."""
