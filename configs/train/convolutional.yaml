# A convolutional network that learns from stored labels. Make them first:
#   torchbf solve --samples 4000 --num-tx 16 --num-rx 4 --num-subcarriers 4 --chains 2 --solver rate-ascent \
#       --save-channels -o labels.h5
format_version: 1
model:
  network:
    class_path: torchbf.networks.ConvolutionalNetwork
    init_args: {num_streams: 2, tx: {rf_chains: 2}, rx: {rf_chains: 2}, num_tx: 16, num_rx: 4}
  baselines:
    paper:
      class_path: torchbf.CoordinateDescent
      init_args: {num_streams: 2, tx: {rf_chains: 2}, rx: {rf_chains: 2}}
  loss: distillation
  learning_rate: 0.003
data:
  labels: labels.h5
  batch_size: 64
  held_out_samples: 256
trainer:
  default_root_dir: runs/convolutional
  max_epochs: 10
