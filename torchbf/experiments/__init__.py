"""Comparisons: their settings, metrics, tables, plots and TensorBoard logs."""
