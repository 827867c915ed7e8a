"""The guide, and the steps that train it, in `fit` or in an SVI loop."""
