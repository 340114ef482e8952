"""The YAML files shipped with torchbf: figures, comparisons and training runs."""
