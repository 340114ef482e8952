format_version: 1
title: ''
samples: 4
seed: 0
snr_db: -5.0
csi_error_db: -10.0
paths: false
metric: rate
x_axis: time
qam_order: 16
outage_probability: 0.1
plot_beams: false
objective: null
channel:
  class_path: torchbf.ClusteredChannel
  init_args:
    num_tx: 8
    num_rx: 4
    num_subcarriers: 3
    num_clusters: 5
    num_rays: 10
    angular_spread_deg: 10.0
    tx_rows: 1
    rx_rows: 1
    spacing: 0.5
    fractional_bandwidth: 0.0
file: null
split: null
scheduling: null
methods:
- name: paper
  extra: false
  highlight: false
  class_path: torchbf.CoordinateDescent
  init_args:
    num_streams: 1
    tx:
      rf_chains: 2
      connection: full
    max_sweeps: 100
    tolerance: 0.0001
    power_constraint: subcarrier
    backend: auto
- extra: false
  highlight: false
  name: FullyDigital
  class_path: torchbf.FullyDigital
  init_args:
    num_streams: 1
    power_constraint: subcarrier
    backend: auto
estimates: null
sweep:
  parameter: snr_db
  values:
  - -5
  - 10
  label: null
  log: false
panels: null
