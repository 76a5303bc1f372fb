"""The progress bar that all long computations show."""

from tqdm import tqdm


def progress_bar(total: int, description: str, unit: str, shown: bool) -> tqdm:
    """Make a progress bar on standard error, which disappears when it is closed.

    It estimates the time left from the mean rate so far, since steps can differ tenfold in cost.
    """
    return tqdm(
        total=total, desc=description, unit=unit, disable=not shown, leave=False, smoothing=0
    )
