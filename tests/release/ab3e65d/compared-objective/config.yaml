format_version: 1
title: ''
samples: 4
seed: 0
snr_db: 110.0
paths: false
metric: objective
x_axis: time
qam_order: 16
outage_probability: 0.1
plot_beams: false
objective:
  class_path: torchbf.objectives.MinRate
channel:
  class_path: torchbf.Cell
  init_args:
    num_tx: 4
    num_users: 2
    num_subcarriers: 2
    num_clusters: 10
    num_rays: 10
    angular_spread_deg: 10.0
    num_taps: 5
    population: 100
    radius_km: 0.2
    min_distance_km: 0.01
    num_rx: 1
file: null
split: null
scheduling: null
methods:
- extra: false
  highlight: false
  name: MultiUserHybrid
  class_path: torchbf.MultiUserHybrid
  init_args:
    tx:
      rf_chains: 2
      connection: full
    digital: rzf
    max_sweeps: 100
    max_iterations: 200
    tolerance: 1.0e-05
    power_constraint: subcarrier
    backend: auto
- extra: false
  highlight: false
  name: MultiUserCodebookSelection
  class_path: torchbf.MultiUserCodebookSelection
  init_args:
    tx:
      rf_chains: 2
      connection: full
    sweeps: 1
    power_constraint: subcarrier
    backend: auto
estimates: null
sweep: null
panels: null
