# A larger zoo. Theta is fitted anew to every window, so it is slow, and it needs timeloom to forecast.
format_version: 3
members:
  - bundled
  - bundled-lora
  - bundled-graph
  - bundled-dualweaver
  - gateformer
  - time-mosaic
  - patchtst
  - patchtsmixer
  - linear
  - seasonal-naive
  - theta
