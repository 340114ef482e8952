format_version: 1
title: Rate against sensing error, 16 antennas, 3 users, targets at -40, 0 and 40 degrees
channel:
  class_path: torchbf.IndependentUsers
  init_args:
    model:
      class_path: torchbf.ClusteredChannel
      init_args: {num_tx: 16, num_rx: 1, num_subcarriers: 4}
    num_users: 3
samples: 32
power_dbm: 30  # 1 W, so that the error is relative to it
noise_dbm: 20
objective:
  class_path: torchbf.objectives.SensingError
  init_args:
    covariance: &radar
      class_path: torchbf.objectives.radar_covariance
      init_args: {antennas: 16, directions_deg: [-40, 0, 40]}
x_axis: objective
plot_beams: true
sweep:
  parameter: methods.*.init_args.objective.weight
  values: [1, 3, 6, 10, 20, 100]
  label: Weight of the sensing error
methods:
  - name: Fully digital
    class_path: torchbf.Maximize
    init_args:
      objective: &tradeoff
        class_path: torchbf.objectives.SensingTradeoff
        init_args: {covariance: *radar, weight: 1}
      base: {class_path: torchbf.MultiUserDigital}
  - name: Fully connected, 4 chains
    class_path: torchbf.Maximize
    init_args:
      objective: *tradeoff
      base: {class_path: torchbf.MultiUserHybrid, init_args: {tx: {rf_chains: 4}}}
    style: {color: "#0072b2", marker: s}
  - name: Subarrays, 4 chains
    class_path: torchbf.Maximize
    init_args:
      objective: *tradeoff
      base: {class_path: torchbf.MultiUserHybrid, init_args: {tx: {rf_chains: 4, connection: partial}}}
    style: {color: "#009e73", marker: v}
quick: {samples: 4, sweep.values: [1, 100], methods.*.init_args.effort: 0.05}
