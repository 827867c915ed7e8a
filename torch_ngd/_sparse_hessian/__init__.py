"""Find and integrate the sparse Hessian of a potential that declares no factors."""
