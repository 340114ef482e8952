# A plain MLP at the Fig. 4 setting, trained on the rate.
format_version: 1
model:
  network:
    class_path: torchbf.networks.Perceptron
    init_args: &link {num_streams: 2, tx: {rf_chains: 4}, rx: {rf_chains: 4}}
  teacher:
    class_path: torchbf.RateAscent
    init_args: *link
  baselines:
    paper:
      class_path: torchbf.CoordinateDescent
      init_args: *link
    eigen-phase:
      class_path: torchbf.EigenPhase
      init_args: *link
  learning_rate: 0.001
data:
  model:
    class_path: torchbf.ClusteredChannel
  snr_db: 0
trainer:
  default_root_dir: runs/perceptron-full
  max_epochs: 40
