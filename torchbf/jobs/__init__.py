"""What ``solve``, ``compare`` and training share: sources, scoring, chunks, processes and resuming."""
