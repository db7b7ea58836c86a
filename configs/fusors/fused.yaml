# The fusor that ships as "fused". `make fused CORPUS=...` runs this.
format_version: 3
model: bundled
members: [negated, recent, latest, logarithm, coarse, coarser, without-effects, peers, seasonal-naive, seasonal-quantiles, theta, ets, autoregression]
data:
  # The sets that the bundled model was validated on.
  validation: [
    us_diseases_yearly, penn_world_table, gvar_macro_quarterly, aus_tobacco, texas_housing,
    nsw_offences, m4_monthly_sample, jewelry_sales, ansett_passengers, nn5, us_births, cran_downloads,
    lake_buoys, divvy_bikes, spain_price, gefcom2012_load, london_air_kdd, nyc_flight_delays,
    smart_meters_nsw, bizitobs, bank_calls, birmingham_parking,
  ]
  # Old collections, which may share series with the competitions that score the fusor.
  leave_out: [tsdl, nngc1_transport, euro_area_monthly]
  # Windows of one draw are much alike, so many small draws teach more than a few large ones.
  draws: 10
  validation_draws: 4
  points: 32768
  most_forecasts: 64
gate:
  hidden_size: 48
  reach: 3
  dropout: 0.1
  trust: 0.6  # On held-out sets it gains as much as 1, and its worst set loses under half as much.
  penalty: 500
training:
  steps: 1500
  learning_rate: 5e-3
  warmup_steps: 30
  log_every: 500
  progress: false
