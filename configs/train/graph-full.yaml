# The graph network at the Fig. 4 setting: distilled from the rate ascent, then tuned on the rate.
format_version: 1
model:
  network:
    class_path: torchbf.networks.GraphNetwork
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
  loss: mix
  mix_steps: 150
  learning_rate: 0.004
data:
  model:
    class_path: torchbf.ClusteredChannel
  snr_db: [-10, 10]
trainer:
  default_root_dir: runs/graph-full
  max_epochs: 12
