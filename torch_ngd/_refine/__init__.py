"""Go on from one Gaussian to the right posterior."""
