format_version: 1
title: The partially connected designs at the Fig. 4 setting, 0 dB
channel:
  class_path: torchbf.ClusteredChannel
samples: 1000
methods:
  - name: Coordinate descent
    class_path: torchbf.CoordinateDescent
    init_args: &link
      num_streams: 2
      tx: {rf_chains: 4, connection: partial}
      rx: {rf_chains: 4, connection: partial}
  - name: SDR-AltMin
    class_path: torchbf.AltMin
    init_args: *link
  - name: Eigen-phase
    class_path: torchbf.EigenPhase
    init_args: *link
  - name: Rate ascent
    class_path: torchbf.RateAscent
    init_args: *link
quick: {samples: 4}
