"""Measure how far the posterior is from a Gaussian."""
