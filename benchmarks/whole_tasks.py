"""A suite's task as the file that a user would have."""

from dataclasses import replace

from timeloom import read_series
from timeloom.evaluation.suites.folder import FolderTask
from timeloom.evaluation.suites.layout import CATEGORY_SUFFIX, read_items
from timeloom.evaluation.suites.windows import Window, alike_windows, to_frames
from timeloom.series import SeriesSet


def whole_task(task: FolderTask) -> SeriesSet:
    """Every step of its items. Where their columns differ, the commonest kind is taken."""
    windows = [
        Window(each, each.timestamps(), slice(0, each.length), slice(0, 0)) for each in read_items(task.file)
    ]
    windows = max(alike_windows(windows), key=len)
    first, (past, _) = windows[0].item, to_frames(windows, with_covariates=True)
    series = read_series(past, id_column="item_id", timestamp_column="timestamp", target=first.target_names)
    known = [name.removesuffix(CATEGORY_SUFFIX) for name in first.known_names]
    return replace(series, known_covariates=tuple(name for name in series.covariates if name in known))
