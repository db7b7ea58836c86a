"""A suite's task as the file that a user would have."""

from timeloom.evaluation.suites.folder import FolderTask
from timeloom.series import SeriesSet


def whole_task(task: FolderTask) -> SeriesSet:
    """Every step of its items. Where their columns differ, the commonest kind is taken."""
    return max(task.read(), key=lambda series: len(series.items))
