"""The paper's geometry: vectorisation, Fisher matrices and natural gradients. All batched and differentiable.

A parameterization is "canonical" (μ, Σ), "hybrid" (μ, P) or "natural" (Pμ, P). Its flat vector holds the
vector block first, then the matrix by columns: `vech` if `symmetric`, and `vec` otherwise.
"""

from ._derivatives import objective_derivatives, objective_gradient
from ._fisher import fisher, fisher_inverse, natural_gradient
from ._operators import duplication_matrix, duplication_pinv, mat, matf, sym, vec, vech
from ._parameters import convert, from_parameters, to_parameters

__all__ = [
    "convert",
    "duplication_matrix",
    "duplication_pinv",
    "fisher",
    "fisher_inverse",
    "from_parameters",
    "mat",
    "matf",
    "natural_gradient",
    "objective_derivatives",
    "objective_gradient",
    "sym",
    "to_parameters",
    "vec",
    "vech",
]
