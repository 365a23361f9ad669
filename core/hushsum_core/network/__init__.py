"""Who sends to whom in which round, and the secure sums that run over those edges."""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

# A joint computation. It yields only when it must wait, and its driver resumes it on any news.
Steps = Generator[None, None, T]
