# The multidimensional graph network for the analog precoder alone, with WMMSE behind it. The cell is that of mdgnn.
format_version: 1
model:
  network:
    class_path: torchbf.networks.MDGNN
    init_args: {tx: &hardware {rf_chains: 8}, layers: 3, width: 32, digital: wmmse}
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
  default_root_dir: runs/mdgnn-wmmse
  max_epochs: 1
