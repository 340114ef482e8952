format_version: 1
title: ManNet against the solvers and the other networks
channel:
  class_path: torchbf.ClusteredChannel
samples: 128
methods:
  - name: CoordinateDescent
    class_path: torchbf.CoordinateDescent
    init_args: &link {num_streams: 2, tx: {rf_chains: 4}, rx: {rf_chains: 4}}
  - name: PE-AltMin
    class_path: torchbf.AltMin
    init_args: {<<: *link, variant: phase-extraction}
  - name: MO-AltMin
    class_path: torchbf.AltMin
    init_args: *link
  - name: OrthogonalMatchingPursuit
    class_path: torchbf.OrthogonalMatchingPursuit
    init_args: *link
  - model: mannet
  - name: mannet, untrained
    class_path: torchbf.networks.ManNet
    init_args: *link
  - name: RateAscent
    class_path: torchbf.RateAscent
    init_args: *link
  - model: unfolded-full
quick: {samples: 4}
