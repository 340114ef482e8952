# The sounding and the beams for 2 pilot frames, learned together: 64 antennas, 4 chains and 4 independent users.
format_version: 1
model:
  network:
    class_path: torchbf.networks.PilotNetwork
    init_args:
      sounding:
        class_path: torchbf.Sounding
        init_args: {frames: 2, frontend: &frontend {rf_chains: 4}, antennas: 64, learned: true}
  baselines:
    sparse-bayesian:
      class_path: torchbf.pilots.MultiUserEstimateAndSolve
      init_args:
        sounding:
          class_path: torchbf.Sounding
          init_args: {frames: 2, frontend: *frontend, antennas: 64}
        estimator:
          class_path: torchbf.pilots.SparseBayesian
          init_args: {taps: 4}
        solver:
          class_path: torchbf.MultiUserRateAscent
          init_args: {tx: *frontend}
  learning_rate: 0.012
data:
  model:
    class_path: torchbf.IndependentUsers
    init_args:
      model:
        class_path: torchbf.ClusteredChannel
        init_args: {num_tx: 64, num_rx: 1, num_subcarriers: 16, num_clusters: 4}
      num_users: 4
  snr_db: [5, 15]
  epoch_samples: 6400
trainer:
  default_root_dir: runs/pilots-2
  max_epochs: 12
