"""Sweeps, figures, TensorBoard logs and benchmarks."""
