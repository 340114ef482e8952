format_version: 1
title: "Fig. 3: the asymptotic design on N×N antennas, 4 streams, 20 dB"
channel:
  class_path: torchbf.ClusteredChannel
  init_args: {num_subcarriers: 32}
paths: true
samples: 100
snr_db: 20
panels:
  (a) 15 clusters of 1 ray: {channel.init_args.num_clusters: 15, channel.init_args.num_rays: 1}
  (b) 5 clusters of 10 rays: {channel.init_args.num_clusters: 5, channel.init_args.num_rays: 10}
sweep:
  parameter: [channel.init_args.num_tx, channel.init_args.num_rx]
  values: [16, 32, 64, 128, 256, 512, 800]
  label: Antennas at each end
  log: true
methods:
  - name: Fully digital
    class_path: torchbf.FullyDigital
    init_args: {num_streams: 4}
  - name: Asymptotic
    class_path: torchbf.Asymptotic
    init_args: &link {num_streams: 4, tx: {rf_chains: 4}, rx: {rf_chains: 4}}
  - name: Rate ascent
    class_path: torchbf.RateAscent
    init_args: *link
    extra: true
quick: {samples: 4, sweep.values: [16, 64, 256]}
