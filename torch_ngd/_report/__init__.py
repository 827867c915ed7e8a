"""What a fit hands back: results, summaries and diagnostics. Private; it builds on the core alone."""
