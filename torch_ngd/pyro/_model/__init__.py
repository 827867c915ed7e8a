"""Read a Pyro model: its sites, its data, and its density at a point."""
