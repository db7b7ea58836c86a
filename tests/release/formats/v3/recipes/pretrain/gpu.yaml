# The bundled model's design and data for one GPU and nine cores, in batches twice as large.
# Link the folder of real sets in docs/data.md at data/corpus. No run of this size has tuned the settings.
format_version: 3
model: time-tracker-bundled
data:
  lanes: 8
  workers: 8
  validation_batches: 0
  windows:
    - {context: 4096, horizon: 3072, batch_size: 320}
    - {context: 128, horizon: 24, batch_size: 576, variates: 4}
    - {context: 2048, horizon: 128, batch_size: 448}
    - {context: 1280, horizon: 720, batch_size: 224, covariates: 5}
    - {context: 128, horizon: 36, batch_size: 3072}
    - {context: 8192, horizon: 720, batch_size: 416}
    - {context: 256, horizon: 32, batch_size: 896, covariates: 4}
    - {context: 1024, horizon: 256, batch_size: 448}
    - {context: 1024, horizon: 720, batch_size: 96, variates: 4}
  sources:
    - &real
      kind: sets
      path: data/corpus
      contexts: [1024, 2048, 4096, 8192]
      weight: 0.6
      leave_out: [
        # The validation suite.
        us_diseases_yearly, penn_world_table, us_crops, aus_tobacco, house_prices, texas_housing, nsw_offences,
        us_retail_trade, england_emergency, jewelry_sales, ansett_passengers, singapore_infections,
        cran_downloads, lake_buoys, malaysia_transit, india_air, spain_price, ontario_zones, smart_meters_nsw,
        birmingham_parking, brightwind_mast, bank_calls, nab_cloud, barcelona_lte, alibaba_cluster,
        polish_scanner, cheese_promotions, yaz_restaurant, french_bakery, hydromad_rivers, london_bikes,
        divvy_bikes, nyc_flight_delays, sewage_inflow, china_solar_farms, tetouan_load, italy_hospitals,
        # Tasks of fev-bench or GIFT-Eval, or from the same measurements as one.
        m4_daily_other, m4_daily_sample, m4_monthly_other, m4_monthly_sample, m4_quarterly, m4_yearly, nn5,
        bizitobs, london_air_kdd, beijing_multisite, us_births, gefcom2012_load, gvar_macro_quarterly,
        covid_jhu, australia_weather, world_bank_wdi, gapminder,
        # These hold series of M3, or are old collections that well might.
        tsdl, nngc1_transport, euro_area_monthly,
      ]
      resample: 0.25
      max_missing: 0.7
      mixup: 0.2
      flip: 0.1
      distort: 0.35
      couple: 0.15
      undated: 0.15
      balance:
        set_power: 0.35
        frequencies: {subhourly: 0.24, hourly: 0.32, daily: 0.26, weekly: 0.1, monthly: 0.07, quarterly: 0.005, yearly: 0.005}
    - {<<: *real, contexts: [1280], weight: 0.8, couple: 0.4}
    - &short
      <<: *real
      contexts: [128]
      weight: 0.4  # There are few short series, and a long run would learn them by heart.
      mixup: 0.35
      distort: 0.5
      balance:
        set_power: 0.35
        frequencies: {subhourly: 0.05, hourly: 0.07, daily: 0.18, weekly: 0.25, monthly: 0.33, quarterly: 0.06, yearly: 0.06}
    - {<<: *short, contexts: [256], weight: 0.7, couple: 0.55}
    - {kind: synthetic, edition: 3, weight: 0.45, flip: 0.08, distort: 0.1, undated: 0.3}
training:
  steps: 10000
  precision: bf16
  optimizer: muon
  learning_rate: 1.5e-3
  weight_decay: 0.1
  average_decay: 0.995
  schedule: trapezoid
  warmup_steps: 100
  decay_fraction: 0.4
  save_every: 720
  log_every: 36
