"""A traced function in one small form, and the passes over that. `docs/fast-paths.md` describes the form."""
