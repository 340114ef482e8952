model:
  network:
    class_path: power_net.PowerNet
    init_args: {antennas: 16, chains: 2}
  teacher:
    class_path: torchbf.RateAscent
    init_args: {num_streams: 2, tx: {rf_chains: 2}}
  loss: mix
  mix_steps: 50
  learning_rate: 3e-2
data:
  model:
    class_path: torchbf.ClusteredChannel
    init_args: {num_tx: 16, num_rx: 4, num_subcarriers: 8}
  epoch_samples: 800
trainer:
  default_root_dir: runs/power-net
  max_epochs: 4
