"""The release, where every layer can read it."""

VERSION = "0.4.0"
