"""The kinds of link. Each owns what differs between them, so that no job and no search has to branch."""

from torchbf.kinds.base import KINDS, LinkKind
from torchbf.kinds.multi_user import MULTI_USER
from torchbf.kinds.multi_user_mimo import MULTI_USER_MIMO
from torchbf.kinds.single_user import SINGLE_USER

__all__ = ["KINDS", "MULTI_USER", "MULTI_USER_MIMO", "SINGLE_USER", "LinkKind"]
