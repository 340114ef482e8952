format_version: 1
# First write the channels: python examples/sionna_link.py cdl.npy
title: The fully connected networks on 3GPP CDL-C channels
file: {path: cdl.npy, layout: sionna}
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
