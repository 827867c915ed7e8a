"""The front end for a function of one flat vector."""
