"""The smallest configs of a comparison and of a training."""

COMPARISON = """
channel: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 2, num_subcarriers: 1}}
samples: 3
methods:
  - {class_path: torchbf.EigenPhase, init_args: {num_streams: 1, tx: {rf_chains: 1}}}
"""
TRAINING = """
model:
  network: {class_path: torchbf.networks.GraphNetwork, init_args: {num_streams: 1, tx: {rf_chains: 1}}}
data:
  model: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 4, num_rx: 2, num_subcarriers: 1}}
  epoch_samples: 4
  batch_size: 4
  held_out_samples: 2
trainer: {max_epochs: 1, default_root_dir: out, enable_progress_bar: false}
"""
