"""One look for every progress bar."""

from tqdm import tqdm


def progress_bar(total: int, description: str, unit: str, shown: bool) -> tqdm:
    """A bar on standard error that leaves nothing behind.

    Its estimate is from the mean rate so far, since steps can differ tenfold in cost.
    """
    return tqdm(
        total=total, desc=description, unit=unit, disable=not shown, leave=False, smoothing=0
    )
