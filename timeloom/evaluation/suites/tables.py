"""A benchmark's results as text."""

import pandas as pd

from timeloom.evaluation.scores import align_columns, format_figure


def format_tables(scores: pd.DataFrame, summary: pd.DataFrame, comparisons: pd.DataFrame, loss: str) -> str:
    tables = [_task_table(scores, loss), _summary_table(summary, loss)]
    if len(comparisons):
        tables.append(_comparison_table(comparisons))
    return "\n\n".join(tables)


def _task_table(scores: pd.DataFrame, loss: str) -> str:
    models = list(scores["model"].unique())
    rows = [[f"{loss.upper()} over seasonal naive's (80% coverage)", *models]]
    for task, own in scores.groupby("task", sort=False):
        cells = [
            f"{format_figure(row[loss])} ({format_figure(row['covered'], '.0%')})"
            for row in own.set_index("model").loc[models].to_dict("records")
        ]
        rows.append([f"{task}{' +' if own['known_covariates'].any() else ''}", *cells])
    note = "\n+ has covariates known ahead" if scores["known_covariates"].any() else ""
    return align_columns(rows) + note


def _summary_table(summary: pd.DataFrame, loss: str) -> str:
    styles = {
        loss: ".3f",
        "mase": ".3f",
        "covered": ".1%",
        "negative": ".1%",
        "seconds": ".1f",
        "cpu_seconds": ".1f",
    }
    rows = [["tasks", "model", loss.upper(), "MASE", "80% coverage", "negative", "seconds", "CPU seconds"]]
    for row in summary.to_dict("records"):
        figures = [format_figure(row[name], style) for name, style in styles.items()]
        rows.append([f"{row['group']} ({row['tasks']})", row["model"], *figures])
    return align_columns(rows)


def _comparison_table(comparisons: pd.DataFrame) -> str:
    rows = [["tasks", "models", "score", "ratio", "95% interval", "better on", "worst task"]]
    for row in comparisons.itertuples():
        rows.append(
            [
                row.group,
                f"{row.model} / {row.other}",
                row.metric.upper(),
                format_figure(row.ratio),
                "-" if pd.isna(row.low) else f"{format_figure(row.low)} to {format_figure(row.high)}",
                f"{row.wins} of {row.tasks}",
                f"{row.worst_task} {format_figure(row.worst_ratio)}",
            ]
        )
    return align_columns(rows)
