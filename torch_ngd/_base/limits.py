"""The limits of size that a user can meet. `docs/routes.md` says what happens beyond each."""

BYTES_PER_UNKNOWN = 1000
"""What a fit by blocks holds at once, for each unknown of a very large model."""
MAX_DENSE = 5000
"""Unknowns of a dense matrix. It then takes 200 MB, a step holds about ten, and each factorisation takes seconds."""
MAX_VALUE_DIM = 80
"""Unknowns of a function without gradients, whose curvature takes about D² values."""
MAX_GRID_POINTS = 600_000
"""Of a Gauss–Hermite grid, which grows exponentially with the unknowns."""
MAX_SCALES = 24
"""Each takes its own profile, and more nodes."""
MAX_FILL = 50_000_000
"""Entries in a sparse factorisation. With its inverse and their indices, they take about a gigabyte."""
MAX_PAIRS = 150_000_000
"""Of unknowns that share a row, over all the rows. Numbering them takes several gigabytes."""
MAX_COEFFICIENTS = 100_000_000
"""Of the linear predictors' sparse matrices, at 12 bytes each."""
MAX_BLACK_BOX = 2000
"""Unknowns in a term that is no factor. It takes a dense step's points at every node of the scales."""
MAX_COLOURS = 1000
"""Of a discovered pattern. Each takes a product with the Hessian at every draw."""
MAX_WHOLE_DATA = 20_000_000
"""Elements that a subsampled model's sites may have with all the rows, which must then fit in memory many times."""
MAX_SAMPLED_GRAPH = 600
"""Unknowns of a curved least-squares problem. Chains do not get round the bends of a longer one."""
MAX_EXPLICIT_ELEMENTS = 2**27
"""Of one of the paper's explicit matrices: a gigabyte."""
