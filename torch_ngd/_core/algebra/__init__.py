"""Gaussians, their precisions, and the one update that moves them."""
