"""Trace a function into one program form, and lower that to native code. It knows nothing of Gaussians."""
