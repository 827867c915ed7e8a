"""Speed and accuracy beside peers. Run each as `python -m benchmarks.<name>`; see docs/benchmarks.md."""
