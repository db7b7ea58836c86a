# The model that ships in the package. `make bundled CORPUS=...` links data/corpus and runs this.
format_version: 2
model: time-tracker-bundled
data:
  lanes: 2
  validation_batches: 0
  windows:
    - {context: 2560, horizon: 768, batch_size: 48}
    - {context: 1024, horizon: 96, batch_size: 48}
    - {context: 128, horizon: 24, batch_size: 384}
  sources:
    - kind: sets
      path: data/corpus
      contexts: [2560, 1024]
      weight: 0.6
      leave_out: &held_out [
        # The validation suite.
        us_diseases_yearly, penn_world_table, gvar_macro_quarterly, aus_tobacco, texas_housing,
        nsw_offences, m4_monthly_sample, jewelry_sales, ansett_passengers, nn5, us_births, cran_downloads,
        lake_buoys, divvy_bikes, spain_price, gefcom2012_load, london_air_kdd, nyc_flight_delays,
        smart_meters_nsw, bizitobs, bank_calls, birmingham_parking,
        # These hold series of M3, or are old collections that well might.
        tsdl, nngc1_transport, euro_area_monthly,
      ]
      resample: 0.25
      max_missing: 0.7
      mixup: 0.15
      flip: 0.1
      undated: 0.15
      balance:
        set_power: 0.35
        frequencies: {subhourly: 0.15, hourly: 0.27, daily: 0.23, weekly: 0.17, monthly: 0.15, quarterly: 0.02, yearly: 0.01}
    - kind: sets
      path: data/corpus
      contexts: [128]
      weight: 0.7
      leave_out: *held_out
      resample: 0.25
      max_missing: 0.7
      mixup: 0.2
      flip: 0.1
      undated: 0.15
      balance:
        set_power: 0.35
        frequencies: {subhourly: 0.04, hourly: 0.06, daily: 0.12, weekly: 0.2, monthly: 0.32, quarterly: 0.13, yearly: 0.13}
    - {kind: synthetic, edition: 2, weight: 0.4, flip: 0.12, undated: 0.3}
training:
  steps: 12000
  accumulation: 2
  optimizer: muon
  learning_rate: 3e-3
  weight_decay: 0.05
  schedule: trapezoid
  warmup_steps: 40
  decay_fraction: 0.35
  save_every: 150
  log_every: 30
