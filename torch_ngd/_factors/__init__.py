"""A potential as a sum of factors, each of which is integrated under its own small marginal. See `docs/routes.md`."""
