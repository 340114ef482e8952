format_version: 1
title: ''
samples: 4
seed: 0
paths: false
metric: rate
x_axis: time
qam_order: 16
outage_probability: 0.1
pilot_snr_db: 10.0
coherence_symbols: 20
plot_beams: false
objective: null
channel:
  class_path: torchbf.ClusteredChannel
  init_args:
    num_tx: 4
    num_rx: 2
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
- name: estimated
  extra: false
  highlight: false
  class_path: torchbf.pilots.EstimateAndSolve
  init_args:
    sounding:
      class_path: torchbf.Sounding
      init_args:
        frames: 2
        frontend:
          rf_chains: 2
          connection: full
        antennas: 4
        pattern: random
        learned: false
        seed: 0
    estimator:
      class_path: torchbf.pilots.SparseBayesian
      init_args:
        iterations: 5
        update: mackay
        oversampling: 4
        tx_rows: 1
        rx_rows: 1
    solver:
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
- name: trained
  extra: false
  highlight: false
  model: run/model.pt
estimates: null
sweep: null
panels: null
