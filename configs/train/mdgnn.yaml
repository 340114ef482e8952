# The multidimensional graph network as published, in the cell with 8 chains. Its weights fit any size, so it
# trains on fewer antennas and subcarriers than it is used on. 97 dB with 32 antennas is like -45 dBm/Hz with 64.
format_version: 1
model:
  network:
    class_path: torchbf.networks.MDGNN
    init_args: {tx: &hardware {rf_chains: 8}, equal_power_steps: 800}
  baselines:
    paper:
      class_path: torchbf.MultiUserHybrid
      init_args: {tx: *hardware}
  learning_rate: 0.01
data:
  model:
    class_path: torchbf.Cell
    init_args: {num_tx: 32, num_subcarriers: 8}
  snr_db: [92, 102]
  batch_size: 16
  epoch_samples: 8000
trainer:
  default_root_dir: runs/mdgnn
  max_epochs: 8
