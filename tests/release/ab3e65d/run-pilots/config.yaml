format_version: 1
# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  fast_dev_run: false
  max_epochs: 1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 5
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: run-pilots
  enable_autolog_hparams: true
model:
  network:
    class_path: torchbf.networks.PilotNetwork
    init_args:
      sounding:
        class_path: torchbf.Sounding
        init_args:
          frames: 2
          frontend:
            rf_chains: 2
            connection: full
          antennas: 4
          pattern: random
          learned: true
          seed: 0
      digital: rzf
      taps: 1
      profiles: 2
      layers: 1
      steps: 2
  loss: rate
  mix_steps: 200
  learning_rate: 0.01
  lr_interval: epoch
  reference_effort: 1.0
data:
  model:
    class_path: torchbf.IndependentUsers
    init_args:
      model:
        class_path: torchbf.ClusteredChannel
        init_args:
          num_tx: 4
          num_rx: 1
          num_subcarriers: 2
          num_clusters: 5
          num_rays: 10
          angular_spread_deg: 10.0
          tx_rows: 1
          rx_rows: 1
          spacing: 0.5
          fractional_bandwidth: 0.0
      num_users: 2
  snr_db: 0.0
  batch_size: 4
  epoch_samples: 8
  fresh: true
  held_out_samples: 4
  num_workers: 0
  seed: 0
  pilot_snr_db: 10.0
