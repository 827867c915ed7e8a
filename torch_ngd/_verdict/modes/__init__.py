"""Look for other modes."""
