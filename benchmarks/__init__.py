"""Speed, accuracy and memory of hhcore beside its peers. See `python -m benchmarks --help` (Linux only)."""
