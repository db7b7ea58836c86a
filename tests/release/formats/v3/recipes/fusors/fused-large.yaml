# The fusor that ships as "fused-large". `make fused CORPUS=...` runs this, after fused.yaml.
format_version: 3
fusor: fused
others: {chronos-2: amazon/chronos-2}
data:
  # Some of the windows of fused.yaml, so that one store serves both. Chronos-2 is slow.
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
  leave_out: [
    m4_daily_other, m4_daily_sample, m4_monthly_other, m4_monthly_sample, m4_quarterly, m4_yearly, nn5,
    bizitobs, london_air_kdd, beijing_multisite, us_births, gefcom2012_load, gvar_macro_quarterly,
    covid_jhu, australia_weather, world_bank_wdi, gapminder, tsdl, nngc1_transport, euro_area_monthly,
  ]
  most_sets: 64
  draws: 1
  validation_draws: 3
  points: 2560
  most_forecasts: 12
  longest_context: 640
  synthetic_share: 0
gate:
  penalty: 100
  reach: 3
training:
  steps: 300
  learning_rate: 0.02
  log_every: 150
  progress: false
