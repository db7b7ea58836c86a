# The fusor that ships as "fused". `make fused CORPUS=...` runs this.
format_version: 3
model: bundled
members: [without-effects, seasonal-naive, seasonal-quantiles, theta, ets, autoregression]
data:
  # Half of the sets that pretraining leaves out, and the other half.
  validation: [
    penn_world_table, aus_tobacco, texas_housing, us_retail_trade, jewelry_sales, singapore_infections,
    lake_buoys, india_air, ontario_zones, birmingham_parking, bank_calls, barcelona_lte, polish_scanner,
    yaz_restaurant, hydromad_rivers, divvy_bikes, sewage_inflow, tetouan_load,
  ]
  new: [
    us_diseases_yearly, us_crops, house_prices, nsw_offences, england_emergency, ansett_passengers,
    cran_downloads, malaysia_transit, spain_price, smart_meters_nsw, brightwind_mast, nab_cloud,
    alibaba_cluster, cheese_promotions, french_bakery, london_bikes, nyc_flight_delays, china_solar_farms,
    italy_hospitals,
  ]
  # Tasks of fev-bench or GIFT-Eval, their relatives, and old collections that may hold series of M3.
  leave_out: [
    m4_daily_other, m4_daily_sample, m4_monthly_other, m4_monthly_sample, m4_quarterly, m4_yearly, nn5,
    bizitobs, london_air_kdd, beijing_multisite, us_births, gefcom2012_load, gvar_macro_quarterly,
    covid_jhu, australia_weather, world_bank_wdi, gapminder, tsdl, nngc1_transport, euro_area_monthly,
  ]
  # Windows of one draw are much alike, so many small draws teach more than a few large ones.
  draws: 1
  validation_draws: 4
  points: 2560
  most_forecasts: 12
  longest_context: 640
  synthetic_share: 0
gate:
  penalty: 300
  reach: 3
  trust: 0.6  # It halves the loss on the worst held-out set.
training:
  steps: 300
  learning_rate: 0.02
  log_every: 150
  progress: false
