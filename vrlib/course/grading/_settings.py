"""What the instructor chooses for a run."""

import dataclasses

MEGABYTE = 2**20


@dataclasses.dataclass(frozen=True)
class Settings:
    """Sizes are in megabytes. The limits on time and output are for each check or statement."""

    seed: int = 0
    lab: str | None = None
    time_limit: float = 60
    memory_limit: float = 2000
    output_limit: float = 50
    file_limit: float = 50
    archive_limit: float = 2000
