"""Forecast the series in a file."""

import argparse
import logging
from pathlib import Path

from launch.effect_flags import add_effect_flags, add_planning_flags, effect_options, levels, planning_options
from launch.outputs import check_outputs
from timeloom.errors import TimeloomError, warn_once
from timeloom.series.flags import add_reading_flags, reading_options
from timeloom.series.limits import check_horizon

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of series, or - for standard input")
    parser.add_argument("--horizon", type=int, required=True, metavar="STEPS", help="how far to forecast")
    parser.add_argument(
        "--model",
        help="a checkpoint folder, a Hub id, seasonal-naive, naive, ets, theta, croston, tsb or linear "
        "(default: bundled)",
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="a CSV, Parquet or Excel file (default: stdout)"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the forecast to a PNG, SVG or PDF")
    parser.add_argument(
        "--quantiles", type=levels, metavar="LEVELS", help="such as 0.05,0.5,0.95, or none (default: deciles)"
    )
    parser.add_argument("--context", type=int, metavar="STEPS", help="the most past that the model may read")
    parser.add_argument("--explain", type=Path, metavar="FILE", help="write what each covariate added")
    add_planning_flags(parser)
    add_effect_flags(parser)
    add_reading_flags(parser)


@warn_once()
def run(arguments: argparse.Namespace) -> None:
    from timeloom.forecasters import Forecaster
    from timeloom.forecasters.quantiles import DECILES, check_levels
    from timeloom.forecasters.writing import check_forecast_path, write_forecast
    from timeloom.series import read_series

    horizon, output = arguments.horizon, None if arguments.output == Path("-") else arguments.output
    check_horizon(horizon)
    quantiles = check_levels(DECILES if arguments.quantiles is None else arguments.quantiles)
    check_outputs(arguments, "--output", "--plot", "--explain")
    if arguments.explain == Path("-") and output is None:
        raise TimeloomError("--explain - takes standard output. Give the forecast a file with --output.")
    for path in filter(None, (output, arguments.explain)):
        check_forecast_path(path)
    options = effect_options(arguments) | planning_options(arguments)
    if arguments.plot:
        from timeloom.evaluation import plots

        plots.plot_format(arguments.plot)

    series = read_series(arguments.file, future=arguments.future, **reading_options(arguments))
    for path in filter(None, (output, arguments.explain)):
        check_forecast_path(path, len(series.items) * len(series.variates) * horizon)
    if arguments.model == "linear":
        history = [item.values for item in series.items]
        forecaster = Forecaster.fit_linear(history, series.span(horizon), context_length=arguments.context)
    else:
        forecaster = Forecaster.from_pretrained(arguments.model, context_length=arguments.context)
    # A model that reads covariates itself needs a pass for each to explain them, which a plot is not worth.
    if arguments.explain or (arguments.plot and not forecaster.method.reads_covariates):
        explanation = forecaster.explain_series(series, horizon, quantiles, **options)
        forecast = explanation.forecast
    else:
        explanation, forecast = None, forecaster.predict_series(series, horizon, quantiles, **options)
    if explanation and arguments.explain:
        write_forecast(explanation.to_frame(), None if arguments.explain == Path("-") else arguments.explain)
        logger.info("Wrote the explanation to %s", arguments.explain)

    # The plot comes first, since a reader such as `head` may end the command by closing standard output.
    if arguments.plot:
        title = f"{series.name}: the next {horizon:,} step{'s' * (horizon > 1)}"
        if arguments.cumulative:  # A running total would not go on from the past beside it.
            options.update(cumulative=False, point=arguments.point or "mean")
            steps = forecaster.predict_series(series, horizon, quantiles, **options)
            panels = plots.forecast_panels(series, steps)
        else:
            panels = plots.forecast_panels(series, forecast, explanation)
        figure = plots.draw_panels(panels, forecaster.name, title, explanation.useless if explanation else ())
        plots.save_figure(figure, arguments.plot)
        logger.info("Wrote the plot to %s", arguments.plot)
    write_forecast(forecast, output)
    if output:
        logger.info("Wrote the forecast to %s", output)
