"""The progress bar. It appears only if the work is slow, and leaves no trace."""

from typing import Any, Self, TextIO

_LAYOUT = "{desc} {bar:20} {n} of {total} {unit}, {remaining} left{postfix}"


class Progress:
    """Counts finished work, and shows the count once ``delay`` seconds have passed.

    Use it in a ``with`` block. Without tqdm it only counts.
    """

    def __init__(
        self,
        label: str,
        total: int,
        unit: str,
        *,
        shown: bool = True,
        delay: float = 2,
        file: TextIO | None = None,
    ) -> None:
        self.done, self.total = 0, total
        self._bar: Any = None
        if shown:
            try:
                from tqdm import tqdm
            except ImportError:
                return
            options = {"delay": delay, "file": file, "leave": False, "bar_format": _LAYOUT}
            self._bar = tqdm(desc=label, total=total, unit=unit, **options)

    def advance(self, steps: int = 1, note: str = "") -> None:
        self.done += steps
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
