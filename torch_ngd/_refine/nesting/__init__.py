"""Nest the fit over a hierarchy's scales."""
