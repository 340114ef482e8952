"""Channel files in, designs out."""
