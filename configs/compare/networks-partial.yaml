format_version: 1
title: The partially connected network against the solvers
channel:
  class_path: torchbf.ClusteredChannel
samples: 512
methods:
  - name: CoordinateDescent
    class_path: torchbf.CoordinateDescent
    init_args: &link
      num_streams: 2
      tx: {rf_chains: 4, connection: partial}
      rx: {rf_chains: 4, connection: partial}
  - model: unfolded-partial
  - name: unfolded, untrained
    class_path: torchbf.networks.UnfoldedAscent
    init_args: *link
  - name: RateAscent, effort 0.1
    class_path: torchbf.RateAscent
    init_args: {<<: *link, effort: 0.1}
  - name: RateAscent, effort 1
    class_path: torchbf.RateAscent
    init_args: {<<: *link, effort: 1}
quick: {samples: 4}
