"""Expectations of a potential under a Gaussian."""
