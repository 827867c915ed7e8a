"""A traced function in one small form, and the passes over that. `docs/architecture.md` describes the form."""
