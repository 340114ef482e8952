# BFNN for one beam on 64 antennas and 3 paths, from an estimate with an error of +5 dB.
format_version: 1
model:
  network:
    class_path: torchbf.networks.BFNN
    init_args: {num_tx: 64}
  baselines:
    phases of the estimate:
      class_path: torchbf.EigenPhase
      init_args: &link {num_streams: 1, tx: {rf_chains: 1}}
    strongest direction:
      class_path: torchbf.CodebookSelection
      init_args: {<<: *link, codebook: {oversampling: 4}}
  learning_rate: 0.003
data:
  model:
    class_path: torchbf.ClusteredChannel
    init_args: {num_tx: 64, num_rx: 1, num_subcarriers: 1, num_clusters: 3, num_rays: 1}
  snr_db: 0
  csi_error_db: 5
  batch_size: 256
  epoch_samples: 51200
trainer:
  default_root_dir: runs/bfnn
  max_epochs: 10
