# Unfolded WMMSE in its publication's setting: 4 antennas, 4 users, Rayleigh fading and 10 dB.
format_version: 1
model:
  network:
    class_path: torchbf.networks.UnfoldedWmmse
    init_args: {layers: 3, steps: 4}
  baselines:
    WMMSE: {class_path: torchbf.MultiUserDigital}
    RZF: {class_path: torchbf.MultiUserDigital, init_args: {digital: rzf}}
  loss: network
  learning_rate: 0.1
data:
  model:
    class_path: torchbf.IndependentUsers
    init_args:
      model: {class_path: torchbf.RayleighChannel, init_args: {num_tx: 4, num_rx: 1}}
      num_users: 4
  snr_db: 10
  batch_size: 100
  epoch_samples: 10000
trainer:
  default_root_dir: runs/unfolded-wmmse
  max_epochs: 15
