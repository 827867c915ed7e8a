"""Say whether a result can be relied on."""
