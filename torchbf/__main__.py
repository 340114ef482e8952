"""``python -m torchbf``, which is what ``torchrun -m torchbf`` starts."""

from torchbf.cli import main

if __name__ == "__main__":
    main()
