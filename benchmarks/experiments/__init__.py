"""The experiments of the papers that Backsim implements. benchmarks/papers.py runs them."""
