"""The algorithm, shared by every front end. Private: it imports neither Pyro nor the sparse dependencies."""
