format_version: 1
# First train perceptron-full and unfolded-imperfect.
title: The networks whose weights are not shipped
channel:
  class_path: torchbf.ClusteredChannel
samples: 512
panels:
  0 dB: {csi_error_db: null}
  CSI error 0 dB: {csi_error_db: 0}
methods:
  - name: CoordinateDescent
    class_path: torchbf.CoordinateDescent
    init_args: &link {num_streams: 2, tx: {rf_chains: 4}, rx: {rf_chains: 4}}
  - model: runs/perceptron-full/model.pt
  - name: perceptron, untrained
    class_path: torchbf.networks.Perceptron
    init_args: *link
  - model: runs/unfolded-imperfect/model.pt
quick: {samples: 4}
