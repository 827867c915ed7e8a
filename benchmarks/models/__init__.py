"""The benchmarks' models. `catalogue.py` finds one by its name; `backend.py` is what they are written in."""
