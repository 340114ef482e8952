"""The ``torchbf`` command."""
