"""What every layer uses: errors, seeds, switches, batches, and the private names of torch."""
