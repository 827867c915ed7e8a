"""Beyond one Gaussian: the evidence that one is not enough, and the ways on from there. It builds on the core."""
