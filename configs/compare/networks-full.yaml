format_version: 1
title: The fully connected networks against the solvers
channel:
  class_path: torchbf.ClusteredChannel
samples: 512
panels:
  0 dB: {snr_db: 0, csi_error_db: null, channel.init_args: {num_tx: 64, num_rx: 32}}
  -10 dB: {snr_db: -10, csi_error_db: null, channel.init_args: {num_tx: 64, num_rx: 32}}
  10 dB: {snr_db: 10, csi_error_db: null, channel.init_args: {num_tx: 64, num_rx: 32}}
  128×16 antennas: {snr_db: 0, csi_error_db: null, channel.init_args: {num_tx: 128, num_rx: 16}}
  CSI error 0 dB: {snr_db: 0, csi_error_db: 0, channel.init_args: {num_tx: 64, num_rx: 32}}
methods:
  - name: CoordinateDescent
    class_path: torchbf.CoordinateDescent
    init_args: &link {num_streams: 2, tx: {rf_chains: 4}, rx: {rf_chains: 4}}
  - model: unfolded-full
  - name: unfolded, untrained
    class_path: torchbf.networks.UnfoldedAscent
    init_args: *link
  - model: graph-full
  - name: graph, untrained
    class_path: torchbf.networks.GraphNetwork
    init_args: *link
  - name: RateAscent, effort 0.1
    class_path: torchbf.RateAscent
    init_args: {<<: *link, effort: 0.1}
  - name: RateAscent, effort 1
    class_path: torchbf.RateAscent
    init_args: {<<: *link, effort: 1}
quick: {samples: 4}
