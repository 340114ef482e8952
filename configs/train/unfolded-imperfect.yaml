# The unfolded ascent, designing on estimates whose error is as strong as the channel.
format_version: 1
model:
  network:
    class_path: torchbf.networks.UnfoldedAscent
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
  learning_rate: 0.02
data:
  model:
    class_path: torchbf.ClusteredChannel
  snr_db: 0
  csi_error_db: 0
trainer:
  default_root_dir: runs/unfolded-imperfect
  max_epochs: 4
