# The fusor that ships as "fused-large". `make fused CORPUS=...` runs this, after fused.yaml.
format_version: 3
fusor: fused
others: {chronos-2: amazon/chronos-2}
data:
  # As in fused.yaml.
  validation: [
    us_diseases_yearly, penn_world_table, gvar_macro_quarterly, aus_tobacco, texas_housing,
    nsw_offences, m4_monthly_sample, jewelry_sales, ansett_passengers, nn5, us_births, cran_downloads,
    lake_buoys, divvy_bikes, spain_price, gefcom2012_load, london_air_kdd, nyc_flight_delays,
    smart_meters_nsw, bizitobs, bank_calls, birmingham_parking,
  ]
  leave_out: [tsdl, nngc1_transport, euro_area_monthly]
  # Chronos-2 is slow, and a gate over two forecasts needs few examples.
  draws: 1
  validation_draws: 1
  points: 8192
  most_forecasts: 24
  longest_context: 1024
gate:
  penalty: 30
  reach: 3
training:
  steps: 400
  learning_rate: 1e-2
  log_every: 200
  progress: false
