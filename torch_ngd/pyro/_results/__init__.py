"""A fitted model's result: its draws, predictions, scores and exports."""
