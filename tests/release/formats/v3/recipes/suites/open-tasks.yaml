# Seven of GIFT-Eval's tasks whose data is open. Paths are relative to the data folder.
format_version: 3
tasks:
  - {name: ETTh1, file: benchmarks/ETTh1.csv, horizons: [48, 480, 720], season: 24}
  - {name: ETTh2, file: benchmarks/ETTh2.csv, horizons: [48, 480, 720], season: 24}
  - name: M4 hourly
    file: benchmarks/m4/Hourly-train.csv
    continued_in: benchmarks/m4/Hourly-test.csv
    horizons: [48]
    windows: 1
    season: 24
