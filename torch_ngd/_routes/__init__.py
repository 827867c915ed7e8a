"""Choose how a model is fitted: by blocks, and then in full rank wherever that is affordable."""
