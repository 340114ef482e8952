"""``ChannelFile`` under its released name. It lives in ``torchbf.jobs.sources``."""

from torchbf.jobs.sources import ChannelFile

__all__ = ["ChannelFile"]
