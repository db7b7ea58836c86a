"""Forecasting speed: against Chronos-Bolt small, by horizon, and by number of series.

    python -m benchmarks.inference_speed [--model M] [--series N]

Both sides of each ratio run in this process, in turns, on the CPU with the same threads.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.measuring import in_turns, markdown_table, peak_bytes
from pretrain.synthetic import generate
from timeloom import Forecaster
from timeloom.errors import reported_to_user
from timeloom.forecasters.quantiles import DECILES

CONTEXT, HORIZON = 1024, 64
CHRONOS_BATCH = 64


def chronos_bolt_small() -> Any:
    """The published network with random weights, which take the same time as trained ones."""
    from chronos.chronos_bolt import ChronosBoltModelForForecasting, ChronosBoltPipeline
    from transformers import T5Config

    config = T5Config(d_model=512, d_ff=2048, d_kv=64, num_heads=8, num_layers=6, vocab_size=2)
    config.decoder_start_token_id = 0
    config.chronos_config = {
        "context_length": 2048,
        "prediction_length": 64,
        "input_patch_size": 16,
        "input_patch_stride": 16,
        "quantiles": list(DECILES),
        "use_reg_token": True,
    }
    return ChronosBoltPipeline(ChronosBoltModelForForecasting(config).eval())


def measure(forecaster: Forecaster, count: int, turns: int) -> list[list[str]]:
    few = generate(np.random.default_rng(0), count, CONTEXT)[:, None]
    forecast_few = partial(forecaster.predict_quantiles, few, HORIZON)

    # A process's peak only rises, so the smaller job goes first, and both before Chronos is built.
    forecast_few()
    few_memory = peak_bytes() / 2**20
    forecast_many = partial(forecaster.predict_quantiles, np.tile(few, (10, 1, 1)), HORIZON)
    few_time, many_time = in_turns([forecast_few, forecast_many], turns)
    many_memory = peak_bytes() / 2**20

    forecast = partial(forecaster.predict_quantiles, few)
    near, far = in_turns([partial(forecast, 96), partial(forecast, 720)], turns)

    chronos = chronos_bolt_small()
    forecast_chronos = partial(chronos.predict_quantiles, torch.from_numpy(few[:CHRONOS_BATCH, 0]), HORIZON)
    forecast_chronos()
    our_time, their_time = in_turns([forecast_few, forecast_chronos], turns)
    ours, theirs = count / our_time, min(count, CHRONOS_BATCH) / their_time
    size = sum(weight.numel() for weight in chronos.model.parameters()) / 1e6

    def row(what: str, top: float, bottom: float, style: str) -> list[str]:
        return [what, f"{style.format(top)} / {style.format(bottom)}", f"{top / bottom:.2f}×"]

    return [
        row(f"series a second, over Chronos-Bolt small ({size:.0f}M parameters)", ours, theirs, "{:,.0f}"),
        row("time at horizon 720, over horizon 96", far, near, "{:.2f} s"),
        row(f"time for {10 * count:,} series, over {count:,}", many_time, few_time, "{:.2f} s"),
        row("the process's peak memory, for the same", many_memory, few_memory, "{:,.0f} MB"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", help="default: bundled")
    parser.add_argument("--series", type=int, default=256, help="the smaller number of series")
    parser.add_argument("--turns", type=int, default=3, help="timings of which the median is taken")
    arguments = parser.parse_args()
    with reported_to_user():
        rows = measure(
            Forecaster.from_pretrained(arguments.model, device="cpu"), arguments.series, arguments.turns
        )
        print(markdown_table(["what", "measured", "ratio"], rows))
        print(
            f"\nContext {CONTEXT:,}, horizon {HORIZON}, nine quantiles; threads: {torch.get_num_threads()}."
        )


if __name__ == "__main__":
    main()
