"""A progress bar for terminals and notebooks, which stays out of logs."""

import sys

from tqdm import tqdm


class Progress:
    """One bar on stderr, reused for each stage."""

    def __init__(self, show: bool | None, unit: str = "draws") -> None:
        if show is None:
            show = _in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
        self._bar = tqdm(disable=not show, leave=False, desc="Setting up", unit=f" {unit}")

    def stage(self, name: str, total: int | None = None, done: int = 0) -> None:
        self._bar.set_description_str(name, refresh=False)
        self._bar.total = total
        self._bar.reset()
        self._bar.update(done)

    def __call__(self, count: int) -> None:
        self._bar.update(count)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")
