# Trains on from what `make bundled` wrote. It passes over the real sets many times, so it varies them more.
format_version: 2
model: {checkpoint: runs/bundled}
data:
  lanes: 2
  validation_batches: 0
  windows:
    - {context: 8192, horizon: 288, batch_size: 96}
    - {context: 1024, horizon: 96, batch_size: 192}
    - {context: 2560, horizon: 768, batch_size: 144}
    - {context: 128, horizon: 24, batch_size: 1280}
  sources:
    - &real
      kind: sets
      path: data/corpus
      contexts: [2560, 1024]
      weight: 0.55
      leave_out: [  # As in bundled.yaml.
        # The validation suite.
        us_diseases_yearly, penn_world_table, gvar_macro_quarterly, aus_tobacco, texas_housing,
        nsw_offences, m4_monthly_sample, jewelry_sales, ansett_passengers, nn5, us_births, cran_downloads,
        lake_buoys, divvy_bikes, spain_price, gefcom2012_load, london_air_kdd, nyc_flight_delays,
        smart_meters_nsw, bizitobs, bank_calls, birmingham_parking,
        # These hold series of M3, or are old collections that well might.
        tsdl, nngc1_transport, euro_area_monthly,
      ]
      resample: 0.35
      max_missing: 0.7
      mixup: 0.35
      flip: 0.15
      undated: 0.15
      balance:
        set_power: 0.4
        frequencies: {subhourly: 0.15, hourly: 0.25, daily: 0.27, weekly: 0.16, monthly: 0.15, quarterly: 0.015, yearly: 0.005}
    - <<: *real
      contexts: [8192]
      weight: 0.8
      mixup: 0.25
      balance:
        set_power: 0.35
        min_fill: 0.6
        frequencies: {subhourly: 0.45, hourly: 0.45, daily: 0.1, weekly: 0, monthly: 0, quarterly: 0, yearly: 0}
    - <<: *real
      contexts: [128]
      weight: 0.35  # The yearly and quarterly sets are small: with more of them, the model learns them by heart.
      mixup: 0.55
      balance:
        set_power: 0.5
        frequencies: {subhourly: 0.06, hourly: 0.1, daily: 0.18, weekly: 0.22, monthly: 0.3, quarterly: 0.07, yearly: 0.07}
    - {kind: synthetic, edition: 2, weight: 0.45, flip: 0.12, undated: 0.3}
training:
  steps: 34000
  seed: 1
  precision: bf16  # Set fp32 on a CPU with no bfloat16 instructions.
  optimizer: muon
  learning_rate: 2e-3
  weight_decay: 0.05
  average_decay: 0.998
  schedule: trapezoid
  warmup_steps: 200
  decay_fraction: 0.5
  save_every: 200
  log_every: 100
