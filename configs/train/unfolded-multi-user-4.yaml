# The unfolded multi-user ascent with as many chains as users, in the setting of the comparison "robustness".
format_version: 1
model:
  network:
    class_path: torchbf.networks.MultiUserUnfoldedAscent
    init_args: &hardware {tx: {rf_chains: 4}}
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
    class_path: torchbf.IndependentUsers
    init_args:
      model:
        class_path: torchbf.ClusteredChannel
        init_args: {num_tx: 64, num_rx: 1, num_subcarriers: 8, num_clusters: 4}
      num_users: 4
  snr_db: 10
trainer:
  default_root_dir: runs/unfolded-multi-user-4
  max_epochs: 6
