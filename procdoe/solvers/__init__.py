"""What methods are made of: weights, search, exchange and Gaussian processes."""
