# ManNet at the Fig. 4 setting, on its authors' loss. Its weights fit any number of subcarriers, so it trains on few.
format_version: 1
model:
  network:
    class_path: torchbf.networks.ManNet
    init_args: &link {num_streams: 2, tx: {rf_chains: 4}, rx: {rf_chains: 4}}
  baselines:
    paper:
      class_path: torchbf.CoordinateDescent
      init_args: *link
    pe-altmin:
      class_path: torchbf.AltMin
      init_args: {<<: *link, variant: phase-extraction}
  loss: network
  learning_rate: 0.005
data:
  model:
    class_path: torchbf.ClusteredChannel
    init_args: {num_subcarriers: 8}
  held_out_samples: 64
trainer:
  default_root_dir: runs/mannet
  max_epochs: 4
