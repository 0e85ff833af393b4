"""The experiments that benchmarks/paper.py runs."""
