"""The rules that decide how far to step, when to add points, and when to stop."""
