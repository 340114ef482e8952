model:
  network:
    class_path: pilot_mlp.PilotMlp
    init_args:
      sounding:
        class_path: torchbf.Sounding
        init_args: {frames: 2, frontend: {rf_chains: 2}, antennas: 16, learned: true}
  baselines:
    least-squares:
      class_path: torchbf.pilots.MultiUserEstimateAndSolve
      init_args:
        sounding:
          class_path: torchbf.Sounding
          init_args: {frames: 2, frontend: {rf_chains: 2}, antennas: 16}
        estimator: torchbf.pilots.LeastSquares
  learning_rate: 2e-2
data:
  model:
    class_path: torchbf.IndependentUsers
    init_args:
      model:
        class_path: torchbf.ClusteredChannel
        init_args: {num_tx: 16, num_rx: 1, num_subcarriers: 4, num_clusters: 1}
      num_users: 2
  snr_db: 10
  epoch_samples: 800
trainer:
  default_root_dir: runs/pilot-mlp
  max_epochs: 4
