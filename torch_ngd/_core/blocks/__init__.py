"""The fit that always runs: the paper's update on blocks and a few ridges, from a few draws at a time."""
