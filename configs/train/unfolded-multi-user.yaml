# The unfolded multi-user ascent in the cell, with 8 chains. 94 dB is -45 dBm/Hz over -139 dBm/Hz.
format_version: 1
model:
  network:
    class_path: torchbf.networks.MultiUserUnfoldedAscent
    init_args: &hardware {tx: {rf_chains: 8}}
  teacher:
    class_path: torchbf.MultiUserRateAscent
    init_args: *hardware
  baselines:
    paper:
      class_path: torchbf.MultiUserHybrid
      init_args: *hardware
  learning_rate: 0.02
data:
  model:
    class_path: torchbf.Cell
  snr_db: [84, 104]
trainer:
  default_root_dir: runs/unfolded-multi-user
  max_epochs: 6
